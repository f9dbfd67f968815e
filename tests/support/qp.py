"""The optimum as a general QP solver finds it, to check and to time our own against."""

import clarabel
import numpy as np
from scipy import sparse


def general_total_kw(scenario, *, less_mean=False):
    """Total load that minimises the paper's f̃, or with `less_mean` its f, and Clarabel's time.

    Every session must end within the run. The variables are each car's power in each slot of its
    stay, then the total load in each slot, then the amount taken off it.
    """
    stays, slots = scenario.stays, scenario.slots
    session = np.repeat(np.arange(len(stays.first)), stays.end - stays.first)
    slot = np.concatenate([np.arange(*stay) for stay in zip(stays.first, stays.end, strict=True)])
    count = len(slot)

    def summed(by, rows):
        return sparse.csc_array((np.ones(count), (by, np.arange(count))), (rows, count))

    each, total, one = sparse.eye_array(count), sparse.eye_array(slots), sparse.eye_array(1)
    mean = sparse.csc_array(np.full((1, slots), less_mean / slots))
    matrix = sparse.block_array(
        [
            [summed(session, len(stays.first)), None, None],
            [-summed(slot, slots), total, None],
            [None, mean, -one],
            [each, None, None],
            [-each, None, None],
        ],
        format="csc",
    )
    equal = np.concatenate([stays.need_wh * 3.6 / scenario.slot_s, scenario.base_w / 1000, [0]])
    bounds = np.concatenate([equal, stays.power_w[session] / 1000, np.zeros(count)])
    ones = sparse.csc_array(np.ones((slots, 1)))
    deviation = sparse.hstack([sparse.csc_array((slots, count)), total, -ones])
    cost = sparse.triu(2 * deviation.T @ deviation / slots, format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(2 * count)]
    linear = np.zeros(cost.shape[0])
    solution = clarabel.DefaultSolver(cost, linear, matrix, bounds, cones, settings).solve()
    assert solution.status == clarabel.SolverStatus.Solved, solution.status
    return np.array(solution.x[count:-1]), solution.solve_time
