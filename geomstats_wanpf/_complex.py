"""Complex arrays, which the package stores as real ones with a last axis of two parts."""

import torch
from torch import Tensor


class ComplexShape(tuple[int, ...]):
    """The shape (*shape, 2) in which a complex array is stored. Its type marks it as complex."""

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "ComplexShape":
        return cls((*shape, 2))


def is_complex(shape: tuple[int, ...] | None) -> bool:
    return isinstance(shape, ComplexShape)


def users_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the array that is stored in this one."""
    return tuple(shape[:-1] if is_complex(shape) else shape)


def as_pairs(z: Tensor) -> Tensor:
    """The real and imaginary parts (..., 2) of complex or real numbers."""
    return torch.stack([z.real, z.imag if z.is_complex() else torch.zeros_like(z)], -1)


def as_complex(pairs: Tensor) -> Tensor:
    return torch.complex(pairs[..., 0], pairs[..., 1])


def numbers_in(x: Tensor, beta: int) -> Tensor:
    """The numbers in flat rows, of which each takes ``beta`` entries: 1 if real, 2 if complex."""
    return x if beta == 1 else as_complex(x.unflatten(-1, (x.shape[-1] // 2, 2)))


def parts_of(numbers: Tensor) -> Tensor:
    """Invert `numbers_in`."""
    return as_pairs(numbers).flatten(-2) if numbers.is_complex() else numbers


def for_user(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Stored arrays (..., *shape), as users see them."""
    return as_complex(x) if is_complex(shape) else x


def stored(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Invert `for_user`."""
    return as_pairs(x) if is_complex(shape) else x


def error_for_user(errors: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The standard error of a complex number is the root mean square of its error's modulus."""
    return errors.norm(dim=-1) if is_complex(shape) else errors
