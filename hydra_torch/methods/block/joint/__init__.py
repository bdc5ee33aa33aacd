"""The default method for several outputs."""

from .stepper import JointStepper

__all__ = ["JointStepper"]
