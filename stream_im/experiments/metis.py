"""METIS, kept from freezing the process.

pymetis holds the GIL, for about a minute on a million players. A worker would miss its heartbeats, lose its partition,
and leave the same work to its successor. So a large graph is cut by a child process that runs this file as a script.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pymetis

EDGES_IN_PROCESS_MAX = 200_000  # about half a second
SLACK = 0.2  # a part may be this much larger than the mean, where that cuts fewer edges


def cut(start: np.ndarray, friends: np.ndarray, parts: int, rng_seed: int, waiting: Callable[[], None]) -> np.ndarray:
    """A part for each node of a connected, symmetric graph. `waiting` is called each second, and may raise."""
    job = (start, friends, parts, rng_seed)
    if len(friends) <= EDGES_IN_PROCESS_MAX:
        return _cut(*job)
    command, pipe = [sys.executable, "-P", __file__], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as child, ThreadPoolExecutor(1) as thread:
        try:
            talk = thread.submit(child.communicate, pickle.dumps(job))
            while not wait([talk], timeout=1).done:
                waiting()
        finally:
            child.kill()
    output, errors = talk.result()
    if child.returncode:
        cause = errors.decode(errors="replace").strip().rpartition("\n")[2] or "it may have run out of memory"
        raise ChildProcessError(f"The process that finds communities ended with code {child.returncode}: {cause}")
    return np.frombuffer(output, np.int32)


def _cut(start: np.ndarray, friends: np.ndarray, parts: int, rng_seed: int) -> np.ndarray:
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(start.astype(index), friends.astype(index))
    options = pymetis.Options(seed=rng_seed % (2**31 - 1), contig=1, ufactor=int(1000 * SLACK))
    return np.array(pymetis.part_graph(parts, adjacency, recursive=False, options=options).vertex_part, np.int32)


if __name__ == "__main__":
    # METIS prints its complaints, so the answer has a copy of standard output to itself.
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)
        answer.write(_cut(*pickle.load(sys.stdin.buffer)).tobytes())
