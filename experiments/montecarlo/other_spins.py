"""CP³ and SU(3)×SU(3) in two dimensions, with smooth update profiles."""

from collections.abc import Sequence

from experiments import harness
from experiments.montecarlo.scaling import scaling


def main(argv: Sequence[str] | None = None) -> None:
    scaling(harness.start("montecarlo.other_spins", argv), "other-spins")


if __name__ == "__main__":
    main()
