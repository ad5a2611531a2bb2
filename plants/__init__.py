"""Example plants, as labelled python-control systems."""

from pathlib import Path

from plants._afti_f16 import afti_f16
from plants._battery import battery
from plants._building import building
from plants._dc_dc_converter import dc_dc_converter
from plants._four_tanks import four_tanks
from plants._lane_keeping import lane_keeping
from plants._mass_spring_damper import mass_spring_damper
from plants._reactor import reactor
from plants._spacecraft_rendezvous import spacecraft_rendezvous
from plants._stirred_tank import stirred_tank

#: A simulated log of a room with a heater: two weeks, with a gap, lost cells and false readings.
ROOM_LOG = Path(__file__).with_name("room_log.csv")

__all__ = [
    "ROOM_LOG",
    "afti_f16",
    "battery",
    "building",
    "dc_dc_converter",
    "four_tanks",
    "lane_keeping",
    "mass_spring_damper",
    "reactor",
    "spacecraft_rendezvous",
    "stirred_tank",
]
