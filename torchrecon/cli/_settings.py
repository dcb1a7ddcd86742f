"""The choices of `reconstruct`. Classes go by name, so that listing them needs no torch."""

from dataclasses import dataclass

METHODS = {
    "sirt": "SIRT",
    "landweber": "Landweber",
    "cimmino": "Cimmino",
    "cav": "CAV",
    "drop": "DROP",
    "ossart": "OSSART",
    "kaczmarz": "Kaczmarz",
    "cgls": "CGLS",
}
BLIND_RULES = {"gcv": "GCV", "ncp": "NCP"}
NOISE_RULES = {
    "upre": "UPRE",
    "ftnl": "FTNL",
    "discrepancy": "Discrepancy",
    "monotone-error": "MonotoneError",
}
DEFAULT_RULE = "consensus"
# For a method that couples neighbouring slices, how many more a slab needs on each side.
_OVERLAPS: dict[str, int] = {}


@dataclass(frozen=True)
class Settings:
    """How to solve. `memory` is in bytes, and `compare` records other rules for the report."""

    method: str
    stop: str | None
    noise_std: float | None
    max_iterations: int | None
    nonnegative: bool
    device: str
    memory: int
    compare: bool
    progress: bool

    def __post_init__(self) -> None:
        if self.method == "fbp" and (self.stop or self.max_iterations or self.noise_std):
            raise ValueError("fbp does not iterate: drop --stop, --max-iterations and --noise-std")
        if self.stop in NOISE_RULES and self.noise_std is None:
            raise ValueError(
                f"--stop {self.stop} needs --noise-std, the noise in the line integrals; "
                f"{DEFAULT_RULE}, gcv and ncp do without"
            )
        if self.stop == "none" and self.max_iterations is None:
            raise ValueError("--stop none needs --max-iterations, the number of steps to take")
        if self.nonnegative and self.method == "cgls":
            raise ValueError("cgls cannot keep to --nonnegative: use --method sirt or ossart")

    @property
    def overlap(self) -> int:
        return _OVERLAPS.get(self.method, 0)
