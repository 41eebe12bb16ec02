"""Run sections of the benchmark, and print their tables in Markdown."""

import argparse
from importlib import import_module

from benchmarks.timing import describe_machine

SECTIONS = (
    "fits",
    "calls",
    "penalties",
    "shapes",
    "passes",
    "base_functions",
    "designs",
    "memory",
    "compilation",
    "partitions",
    "special",
    "bundles",
)
ON_REQUEST = ("guarantee", "sums", "verification", "calibration")  # Each takes from ten minutes to an hour.


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="section", help=f"{', '.join(SECTIONS)} (the default), {', '.join(ON_REQUEST)}"
    )
    sections = parser.parse_args().sections or SECTIONS
    if unknown := [section for section in sections if section not in SECTIONS + ON_REQUEST]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    print(describe_machine())
    for section in sections:
        import_module(f"benchmarks.{section}").run()


if __name__ == "__main__":
    main()
