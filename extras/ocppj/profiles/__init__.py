"""Charging profiles in any version: set a limit, work out which limit applies, and keep a station's profiles."""

from ocppj.profiles.keeping import Profiles
from ocppj.profiles.schedules import ProfileRefused
from ocppj.profiles.setting import set_limit
from ocppj.profiles.stacking import Period, Transaction, composite

__all__ = ["Period", "ProfileRefused", "Profiles", "Transaction", "composite", "set_limit"]
