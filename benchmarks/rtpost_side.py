"""rtpost's side of the benchmarks: one solve, described by JSON, and one line of JSON about it."""

import json
import logging
import resource
import sys
import time

# By name, so that they are loaded before anything is timed.
from rtpost import Problem, read_problem, shapes, solve
from rtpost._scalar.bounds import lehmann, separators


class IterationLog(logging.Handler):
    """Keeps the most Krylov iterations that any linear solve took."""

    most = 0

    def emit(self, record):
        if "iterations" in record.msg:
            self.most = max(self.most, record.args[1])


def domain_of(shape, *arguments, scale):
    return getattr(shapes, shape)(*arguments, scale=scale) if shape.isidentifier() else shape


def main(case):
    log = IterationLog()
    logging.getLogger("rtpost").addHandler(log)
    logging.getLogger("rtpost").setLevel(logging.DEBUG)
    if case.pop("sampled", False):  # to show what bounding the quadrature costs
        separators.can_bound_quadrature = lehmann.can_bound_quadrature = lambda problem: False
    start = time.perf_counter()
    if case["domain"][0].endswith(".toml"):
        stated = read_problem(case.pop("domain")[0])
        problem, case = stated.problem, stated.options | case
    else:
        domain = domain_of(*case.pop("domain"), scale=case.pop("scale", 1))
        problem = Problem(domain, **case.pop("coefficients", {}))
    loading = time.perf_counter() - start
    if case.pop("load_only", False):
        print(json.dumps({"seconds": loading}))
        return
    result = solve(problem, **case)
    comm = result.domain.comm
    peaks = comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    record = result.as_dict()
    if comm.rank == 0:
        extra = {"seconds": result.seconds["total"], "loading": loading, "iterations": log.most}
        memory = {"megabytes": sum(peaks), "rank_megabytes": max(peaks)}
        print(json.dumps(record | record["modes"][0] | extra | memory))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
