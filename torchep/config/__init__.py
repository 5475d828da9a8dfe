"""Configs: plain YAML that describes one run. Reading one never imports or runs code of its own."""

from torchep.config.load import load_config
from torchep.config.schema import Config

__all__ = ["Config", "load_config"]
