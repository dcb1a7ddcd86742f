"""Linear operators: the projectors, stored matrices, and the base class for your own."""

from torchrecon.operators.base import LinearOperator
from torchrecon.operators.imported import from_astra, from_tomosipo
from torchrecon.operators.matrix import MatrixOperator
from torchrecon.operators.projector import Projector

__all__ = ["LinearOperator", "MatrixOperator", "Projector", "from_astra", "from_tomosipo"]
