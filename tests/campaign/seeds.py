"""Runs one function on many seeds."""

from concurrent.futures import ProcessPoolExecutor


def add_flags(parser):
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes to use")


def run_each(function, count, args):
    """The results, in the order of the seeds."""
    seeds = range(args.first, args.first + count)
    if args.jobs <= 1:
        yield from map(function, seeds)
        return
    with ProcessPoolExecutor(args.jobs) as pool:
        yield from pool.map(function, seeds)
