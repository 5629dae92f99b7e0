"""A/B tests on whole communities of players: arms, outcomes and the report."""

from stream_im.experiments.collection import Assignment, Experiments
from stream_im.experiments.experiment import Placement
from stream_im.experiments.report import Report

__all__ = ["Assignment", "Experiments", "Placement", "Report"]
