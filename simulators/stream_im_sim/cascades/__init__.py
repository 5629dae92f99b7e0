"""Forward Monte-Carlo: the value of any seeds, found without the pool or the solvers."""

from stream_im_sim.cascades.runs import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
