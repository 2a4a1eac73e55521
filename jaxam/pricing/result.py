"""What `price` returns."""

from jax import Array

from jaxam.core.pytree import pytree
from jaxam.core.status import Status


@pytree
class Result:
    """A price.

    `stderr` is the spread of `value` over keys, and says nothing of a method's bias. `lower` and
    `upper` are the ends of a 95% interval for the true price, bias included, or None if bounds
    were not computed. `status` is "ok" unless something needs your attention.
    """

    value: Array
    stderr: Array
    lower: Array | None
    upper: Array | None
    status: Status
