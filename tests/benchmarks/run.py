"""Every benchmark, as Markdown tables: python tests/benchmarks/run.py [SECTION ...]"""

import argparse
import tempfile

import accuracy
import common
import peers_boxes
import peers_charts
import peers_eigen
import peers_flow
import peers_line
import peers_parts
import peers_patterns
import peers_plane
import peers_time
import scale
import verdicts

import kapi_sym as ks


def beside_peers(*works):
    def section():
        common.header("Work", "kapi_sym", "Peer", "Times faster", "Target")
        ks.solve(common.PROBLEMS / "single_layer.toml")
        for work in works:
            work()

    return section


def busy():
    with tempfile.TemporaryDirectory() as folder:
        problems = {
            "Single layer": ks.load(common.PROBLEMS / "single_layer.toml"),
            "Sharp source": ks.load(common.PROBLEMS / "sharp_source.toml"),
            "Waves, k = 40": peers_plane.waves(40),
            "The cavity, Re = 100": ks.load(peers_flow.plain_cavity(folder, 100)),
        }
    peers_flow.beside_a_busy_process(
        {name: lambda problem=problem: ks.solve(problem) for name, problem in problems.items()}
    )


SECTIONS = {
    "line": beside_peers(peers_line.single_layers, peers_line.classic_problems),
    "plane": beside_peers(peers_plane.sharp_source_to_seven_digits, peers_plane.short_waves),
    "boxes": beside_peers(peers_boxes.cube, peers_boxes.cantilever, peers_boxes.heated_cavities, peers_boxes.growth),
    "flow": beside_peers(peers_flow.cavities),
    "eigen": beside_peers(peers_eigen.orr_sommerfeld, peers_eigen.l_shaped_drum),
    "busy": beside_peers(busy),
    "parts": beside_peers(peers_parts.rows, peers_parts.bayesian_steps, peers_parts.start_up),
    "charts": peers_charts.run,
    "time": peers_time.run,
    "patterns": beside_peers(peers_patterns.phase_fields),
    "scale": scale.run,
    "forward": accuracy.forward,
    "cavity": accuracy.cavity,
    "published": accuracy.published,
    "tables": accuracy.tables,
    "inverse": accuracy.inverse,
    "verdicts": verdicts.run,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default: all")
    sections = parser.parse_args().sections or list(SECTIONS)
    for section in sections:
        if section not in SECTIONS:
            parser.error(f"unknown section {section}")
    for section in sections:
        SECTIONS[section]()


if __name__ == "__main__":
    main()
