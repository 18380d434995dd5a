"""A disk that keeps filling up, for the tests of resuming."""

import errno

from eprflow.storage.workspace import Workspace


def fail_every_third_checkpoint(monkeypatch):
    """Return a list that gains the step of each checkpoint that is attempted."""
    save, saves = Workspace.save, []

    def failing(self, step, **arrays):
        saves.append(step)
        if len(saves) % 3 == 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(self, step, **arrays)

    monkeypatch.setattr(Workspace, "save", failing)
    return saves
