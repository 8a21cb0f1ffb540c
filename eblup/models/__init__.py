"""The models: the frame in `core`, and a folder for each family."""
