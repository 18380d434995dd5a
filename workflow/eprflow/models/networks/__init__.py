"""Networks, one to a file. The file's name is `model.kind` in the config."""
