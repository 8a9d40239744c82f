"""The engine's input representation: every term expands to a list of `CovariancePart`."""

from dataclasses import dataclass, field, replace
from itertools import product as combinations
from math import prod
from typing import NamedTuple

from pymc_spleaf._base.values import ONE, ZERO, Value, add_values, multiply_values

DECAY, OSCILLATOR, QUADRATIC = 1, 2, 3
MAX_RANK = 256


@dataclass(frozen=True, eq=False)
class CovariancePart:
    names: frozenset[str] = field(default=frozenset(), kw_only=True)


@dataclass(frozen=True, eq=False)
class White(CovariancePart):
    variance: Value


@dataclass(frozen=True, eq=False)
class Grouped(CovariancePart):
    """variance · alpha_i alpha_j within each group. The label NaN means no group."""

    variance: Value
    alpha: Value | None
    groups: Value


@dataclass(frozen=True, eq=False)
class Entries(CovariancePart):
    rows: Value
    cols: Value
    values: Value


@dataclass(frozen=True, eq=False)
class Factor:
    """The transition exp(G τ), with G = N - decay and N one of

        0,    [[0, 1], [decay² - stiffness, 0]],    [[0, 1, 0], [0, 0, 1], [0, 0, 0]].

    An oscillator's stiffness is its squared undamped frequency; it may be damped at any rate.
    """

    size: int
    decay: Value
    stiffness: Value = ZERO

    def add_decay(self, extra: Value) -> Factor:
        decay = add_values(self.decay, extra)
        stiffness = add_values(
            self.stiffness, multiply_values(extra, add_values(self.decay, decay))
        )
        return Factor(self.size, decay, stiffness if self.size == OSCILLATOR else ZERO)

    def build_generator(self) -> list[list[Value]]:
        indices = range(self.size)
        G = [
            [-self.decay if i == j else ONE if j == i + 1 else ZERO for j in indices]
            for i in indices
        ]
        if self.size == OSCILLATOR:
            G[1][0] = self.decay**2 - self.stiffness
        return G


class Fourier(NamedTuple):
    """The angular frequency, and the z of `MultiFourier`, flattened from this shape."""

    frequency: Value
    real: Value
    imaginary: Value
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Block(CovariancePart):
    """k(τ) = e₁ᵀ Φ(τ) v, with Φ the Kronecker product of the factors' transitions.

    With `alpha`, row i is alpha_i G + beta_i G′ of the process G; with `exposure`, the mean of
    that over its exposure. With `fourier`, k is first multiplied by the Fourier series that each
    row's `series` selects. `_expand.py` expands the last two for the engines.
    """

    factors: tuple[Factor, ...]
    v: tuple[Value, ...]
    alpha: Value | None = None
    beta: Value | None = None
    smooth: bool = True  # whether the process of the parent kernel is differentiable
    exposure: Value | None = None
    fourier: Fourier | None = None
    series: Value | None = None
    by_row: tuple[list[Value], ...] | None = None  # U and V, in place of alpha, beta and v

    @property
    def size(self) -> int:
        return len(self.v)

    @property
    def view(self) -> tuple[Value | None, ...]:
        """The coefficients that map the latent process to each observation."""
        return self.alpha, self.beta, self.series

    def build_generator(self) -> list[list[Value]]:
        """Return the Kronecker sum of the factors' generators."""
        G = [[ZERO] * self.size for _ in self.v]
        for position, factor in enumerate(self.factors):
            stride = prod(later.size for later in self.factors[position + 1 :])
            rows = factor.build_generator()
            for i in range(self.size):
                digit = i // stride % factor.size
                for other, entry in enumerate(rows[digit]):
                    j = i + (other - digit) * stride
                    G[i][j] = add_values(G[i][j], entry)
        return G

    def compute_derivative_loadings(self) -> tuple[list[Value], list[Value]]:
        """Return the coefficients of `beta` in U and in V: Gᵀe₁ and -G v."""
        G = self.build_generator()
        return G[0], [-add_values(*map(multiply_values, row, self.v, strict=True)) for row in G]

    def compute_loadings(self) -> tuple[list[Value], ...]:
        """Return U and V of Cᵢⱼ = Uᵢᵀ Φ(tᵢ - tⱼ) Vⱼ. Entries are scalars or vectors."""
        if self.by_row:
            return self.by_row
        alpha = ONE if self.alpha is None else self.alpha
        loadings = [alpha, *[ZERO] * (self.size - 1)], [multiply_values(alpha, v) for v in self.v]
        if self.beta is None:
            return loadings
        return tuple(
            [
                add_values(x, multiply_values(self.beta, derivative))
                for x, derivative in zip(*pair, strict=True)
            ]
            for pair in zip(loadings, self.compute_derivative_loadings(), strict=True)
        )

    def build_basis(self) -> list[list[tuple[int, int, Value]]]:
        """Return the entries (row, column, value) of the basis matrices Bₖ.

        Φ, like any function of the generator, is Σₖ Bₖ times entry k of its first row. The Bₖ are
        Kronecker products of powers of each factor's N.
        """
        matrices: list[list[tuple[int, int, Value]]] = [[(0, 0, ONE)]]
        for factor in self.factors:
            size = factor.size
            powers = [[(i, i + k, ONE) for i in range(size - k)] for k in range(size)]
            if size == OSCILLATOR:
                powers[1].append((1, 0, factor.build_generator()[1][0]))
            matrices = [
                [
                    (i * size + k, j * size + m, multiply_values(x, y))
                    for (i, j, x), (k, m, y) in combinations(*pair)
                ]
                for pair in combinations(matrices, powers)
            ]
        return matrices

    def multiply_column(self, function: list[Value], V: list[Value]) -> list[Value]:
        """Return f(G) V, where `function` is the first row of f(G)."""
        result = [ZERO] * self.size
        for coefficient, entries in zip(function, self.build_basis(), strict=True):
            for i, j, value in entries:
                result[i] = add_values(
                    result[i], multiply_values(multiply_values(value, V[j]), coefficient)
                )
        return result

    def multiply_row(self, U: list[Value], function: list[Value]) -> list[Value]:
        """Return Uᵀ f(G). The transpose of f(G) is f(G) with both axes reversed."""
        return self.multiply_column(function, U[::-1])[::-1]


@dataclass(frozen=True, eq=False)
class DampedSinusoid:
    """exp(-decay τ) (a cos frequency τ + b sin frequency τ): a product of two is a sum of two."""

    a: Value
    b: Value
    decay: Value
    frequency: Value


type KernelComponent = Block | DampedSinusoid


def make_exponential_block(variance: Value, decay: Value) -> Block:
    return Block((Factor(DECAY, decay),), (variance,))


def as_block(component: KernelComponent) -> Block:
    if isinstance(component, Block):
        return component
    factor = Factor(
        OSCILLATOR, component.decay, add_values(component.decay**2, component.frequency**2)
    )
    return Block((factor,), (component.a, multiply_values(component.b, component.frequency)))


def _multiply_by_exponential(
    component: KernelComponent, exponential_block: Block
) -> KernelComponent:
    variance, decay = exponential_block.v[0], exponential_block.factors[0].decay
    if isinstance(component, DampedSinusoid):
        a, b = multiply_values(component.a, variance), multiply_values(component.b, variance)
        return replace(component, a=a, b=b, decay=add_values(component.decay, decay))
    first, *others = component.factors
    return Block(
        (first.add_decay(decay), *others), tuple(multiply_values(v, variance) for v in component.v)
    )


def _combine_frequencies(x: DampedSinusoid, y: DampedSinusoid, sign: int) -> DampedSinusoid:
    a = multiply_values(
        0.5, add_values(multiply_values(x.a, y.a), multiply_values(-sign, x.b, y.b))
    )
    b = multiply_values(0.5, add_values(multiply_values(x.b, y.a), multiply_values(sign, x.a, y.b)))
    return DampedSinusoid(
        a,
        b,
        add_values(x.decay, y.decay),
        add_values(x.frequency, multiply_values(sign, y.frequency)),
    )


def multiply_components(x: KernelComponent, y: KernelComponent) -> list[KernelComponent]:
    for one, other in ((x, y), (y, x)):
        if isinstance(one, Block) and one.size == 1:
            return [_multiply_by_exponential(other, one)]
    if isinstance(x, DampedSinusoid) and isinstance(y, DampedSinusoid):
        return [_combine_frequencies(x, y, 1), _combine_frequencies(x, y, -1)]
    x, y = as_block(x), as_block(y)
    return [Block(x.factors + y.factors, tuple(multiply_values(p, q) for p in x.v for q in y.v))]
