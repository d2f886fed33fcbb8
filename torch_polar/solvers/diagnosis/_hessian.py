"""The Riemannian Hessian on a product of Stiefel manifolds, as an operator."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...linalg import factor as polar_factor
from ...linalg import gaussian, nudged, tangent
from ..objectives import checked_value

Gradients = Callable[[list[Tensor]], list[Tensor]]

# The families of U ↦ UQ that may leave an objective unchanged, largest first.
_SYMMETRIES = ("unitary", "phase", "global phase")


def _random_element(symmetry: str, factor: Tensor, generator: torch.Generator) -> Tensor:
    rank = factor.shape[1]
    noise = gaussian((rank, rank), factor, generator)
    if symmetry == "unitary":
        return polar_factor(noise)
    phases = noise.diagonal() if symmetry == "phase" else noise[0, 0].expand(rank)
    return torch.diag(phases.sgn())


def find_symmetries(
    function: Callable[..., Tensor], point: list[Tensor], generator: torch.Generator
) -> list[str | None]:
    """The continuous symmetry of each block, tried at a random point near this one."""
    near = [nudged(x, 0.5, generator) for x in point]
    value, at_point = float(function(*near)), float(function(*point))
    eps = max(torch.finfo(x.dtype).eps for x in point)
    tolerance = 100 * eps * (abs(value) + abs(at_point))

    def holds(symmetry: str, index: int) -> bool:
        factor = near[index]
        if not factor.is_complex() and (symmetry != "unitary" or factor.shape[1] == 1):
            return False  # signs are discrete
        turned = (factor @ _random_element(symmetry, factor, generator) for _ in range(3))
        values = (float(function(*near[:index], x, *near[index + 1 :])) for x in turned)
        return all(abs(other - value) <= tolerance for other in values)

    return [next((s for s in _SYMMETRIES if holds(s, i)), None) for i in range(len(point))]


class Hessian:
    """Hess f[Z] = P(∇²f[Z] − Z sym(Uᴴ∇f)), with the terms between blocks, on flat real vectors.

    P projects onto the tangent directions that are orthogonal to the symmetries. Given the
    ``gradients`` of a polynomial f, ∇²f comes from their differences, so the data may be anywhere.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        point: list[Tensor],
        symmetries: Sequence[str | None],
        gradients: Gradients | None = None,
    ) -> None:
        self.function, self.point, self.symmetries = function, point, symmetries
        self.gradients, self.eps = gradients, max(torch.finfo(x.dtype).eps for x in point)
        self.accuracy = 10 * self.eps**0.8 if gradients else 100 * self.eps
        self._leaves = [x.detach().clone().requires_grad_(gradients is None) for x in point]
        with torch.enable_grad():
            self._euclidean = (
                gradients(point)
                if gradients
                else torch.autograd.grad(
                    checked_value(function(*self._leaves)),
                    self._leaves,
                    create_graph=True,
                    materialize_grads=True,
                )
            )
        euclidean = [g.detach() for g in self._euclidean]
        inners = [x.mH @ g for x, g in zip(point, euclidean, strict=True)]
        self._normal = [(inner + inner.mH) / 2 for inner in inners]
        self.euclidean = self.flatten(euclidean)
        self.gradient = self.flatten(
            [tangent(*pair) for pair in zip(point, euclidean, strict=True)]
        )

    @property
    def dimension(self) -> int:
        """Of the space that P projects onto."""
        count = 0
        for x, symmetry in zip(self.point, self.symmetries, strict=True):
            n, r = x.shape
            parts, rotations = (2, r * r) if x.is_complex() else (1, r * (r - 1) // 2)
            removed = {"unitary": rotations, "phase": r, "global phase": 1, None: 0}[symmetry]
            count += parts * (n - r) * r + rotations - removed
        return count

    @staticmethod
    def flatten(blocks: Sequence[Tensor]) -> Tensor:
        """Blocks as one real vector of doubles, on the CPU."""
        real = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in blocks]
        return torch.cat([x.flatten().cpu().double() for x in real])

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([x.numel() * (1 + x.is_complex()) for x in self.point])
        return [
            (torch.complex(part[::2], part[1::2]) if x.is_complex() else part).to(x).view(x.shape)
            for part, x in zip(parts, self.point, strict=True)
        ]

    def _project(self, blocks: Sequence[Tensor]) -> list[Tensor]:
        result = []
        for x, z, symmetry in zip(self.point, blocks, self.symmetries, strict=True):
            z = tangent(x, z)
            rotation = x.mH @ z
            if symmetry == "unitary":
                z = z - x @ rotation
            elif symmetry is not None:
                phases = rotation.diagonal()
                z = z - x * (phases if symmetry == "phase" else phases.mean())
            result.append(z)
        return result

    def project(self, vector: Tensor) -> Tensor:
        return self.flatten(self._project(self.unflatten(vector)))

    def _second(self, directions: list[Tensor]) -> Sequence[Tensor]:
        """∇²f[Z]."""
        if self.gradients is not None:  # a central difference of fourth order
            step = self.eps**0.2 / 2 / (float(self.flatten(directions).norm()) or 1)
            pairs = list(zip(self.point, directions, strict=True))
            near = [self.gradients([x + k * step * z for x, z in pairs]) for k in (-2, -1, 1, 2)]
            return [(8 * (c - b) - (d - a)) / (12 * step) for a, b, c, d in zip(*near, strict=True)]
        curved = [x for x in zip(self._euclidean, directions, strict=True) if x[0].requires_grad]
        if not curved:  # f is linear
            return [torch.zeros_like(z) for z in directions]
        outputs, weights = zip(*curved, strict=True)
        return torch.autograd.grad(
            outputs, self._leaves, weights, retain_graph=True, materialize_grads=True
        )

    def __call__(self, vector: Tensor) -> Tensor:
        directions = self._project(self.unflatten(vector))
        terms = zip(self._second(directions), directions, self._normal, strict=True)
        return self.flatten(self._project([h - z @ normal for h, z, normal in terms]))
