"""What no script on pandas and JAX can avoid."""

import jax  # noqa: F401
import pandas  # noqa: F401
