"""All the coefficients of an integrand as one factor, for when multiplying out will not do."""

from dataclasses import dataclass, field

from ufl.core.expr import Expr

from .leaves import position_of
from .monomials import is_argument, monomials


@dataclass(frozen=True)
class Joint:
    """Scalars f₁(x, μ), f₂(x, μ), … that are interpolated together, and so share their terms."""

    components: tuple[Expr, ...]
    text: str = field(compare=False)

    @classmethod
    def of_integrand(cls, integrand: Expr, length: float, text: str) -> "Joint":
        """The coefficient of each product of arguments, with derivatives taken per `length`."""
        found = monomials(integrand, is_argument)
        components = []
        for unknowns in sorted(found, key=lambda unknowns: [each.key for each in unknowns]):
            order = sum(position_of(unknown.leaf)[0] for unknown in unknowns)
            components.append(found[unknowns] * length**-order)
        return cls(tuple(dict.fromkeys(components)), text)


# What is interpolated: a scalar, a `Joint`, or a Function whose values hold parameters.
Factor = Expr | Joint
