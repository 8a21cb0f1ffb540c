"""The frame that every model stands in, and the inputs that models share. It knows no family."""
