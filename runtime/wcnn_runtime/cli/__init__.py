"""The commands of the runtime."""

from wcnn.cli.command import FlagGroup

NO_CARD = FlagGroup(
    "A model without a card (the metadata that wcnn-export adds)",
    "--labels --mean --std",
    "--input-size --crop-fraction --interpolation --whole-frame --channel-order --output --scores "
    "--scale-twice",
)
