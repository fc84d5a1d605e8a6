"""Runs latgen, Kaldi's decoder and flashlight side by side, and writes the tables and the plot."""

import json
from dataclasses import asdict

from benchmarks import pages
from benchmarks.builds import Files, build_all


def main() -> None:
    parser = pages.make_parser("search", __doc__)
    add = parser.add_argument
    add("--set", choices=("dev", "test"), default="test")
    add("--lm", choices=("small", "large"), default="large")
    add("--rounds", type=int, default=5)
    add("--limit", type=int, help="use only the first utterances")
    add(
        "--k2",
        action="store_true",
        help="compare with k2 alone; its graph fits in memory with --lm small",
    )
    args = parser.parse_args()

    files = Files(args.data, args.cache, args.lm)
    builds = build_all(files)
    # Imported only now: a child's peak memory counts from its parent's size.
    from benchmarks import report
    from benchmarks.measure import measure

    results = measure(files, args.set, args.rounds, args.limit, args.k2)
    if args.k2:
        caption = (
            f"{args.limit or 'All'} utterances of `{args.set}`, `{args.lm}.arpa`, on"
            f" {pages.machine('torch', 'k2')}."
        )
        pages.publish(args.out / "search.md", "k2", caption, report.brief_tables(results))
        return
    raw = {"results": [*map(asdict, results)], "builds": [*map(asdict, builds)]}
    (args.cache / "last-run.json").write_text(json.dumps(raw, indent=1))
    machine = pages.machine("torch", "warp-lang", "kaldi-decoder", "flashlight-text")
    caption = f"Set `{args.set}`, `{args.lm}.arpa`, on {machine}."
    text = report.tables(results, builds, caption)
    pages.write_section(args.out / "search.md", "search", text)
    report.write_plot(args.out / "speed.png", results)
    print(text)


if __name__ == "__main__":
    main()
