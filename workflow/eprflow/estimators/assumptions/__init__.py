"""What the frames say of the premises on which evidence rests. Each file gives rows for the summary."""
