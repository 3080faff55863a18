"""The table through which studies and the map commands reach every method."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ebleak.methods.base import Method

# In a study, a satellite's name takes the place of "template", as in planck_fit.
METHODS = {
    "ks": "ebleak.methods.pseudo_cl:KendrickSmith",
    "plain": "ebleak.methods.pseudo_cl:Plain",
    "template": "ebleak.methods.template:Subtracted",
    "template_fit": "ebleak.methods.template:Fitted",
    "template_cross": "ebleak.methods.template:Crossed",
    "matrix": "ebleak.methods.matrix:Eigenmodes",
    "matrix_mc": "ebleak.methods.matrix:SampledEigenmodes",
    "resolvent": "ebleak.methods.resolvent:Resolvent",
    "resolvent_weighted": "ebleak.methods.resolvent:WeightedResolvent",
    "optimal": "ebleak.methods.optimal:Optimal",
}


def find_method(name: str) -> "type[Method]":
    """Return the class of a method in the table."""
    return resolve_name(METHODS[name])
