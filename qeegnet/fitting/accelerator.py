"""Puts Lightning's Trainer on any one device that torch has registered."""

from typing import Any

import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy


def trainer_on(device: torch.device, precision: Any) -> dict[str, Any]:
    """The Trainer's arguments for one process, even inside a SLURM job."""
    plugins: list[Any] = [LightningEnvironment()]
    if device.type in ("cpu", "cuda", "mps"):  # Lightning knows only these
        devices = [device.index or 0] if device.type == "cuda" else 1
        return {"accelerator": device.type, "devices": devices, "precision": precision, "plugins": plugins}
    if precision != "32-true":
        plugins.append(MixedPrecision(precision, device.type))
    return {"strategy": SingleDeviceStrategy(device, RegisteredAccelerator()), "devices": 1, "plugins": plugins}


class RegisteredAccelerator(Accelerator):
    """Whichever `torch.accelerator` reports."""

    def setup_device(self, device: torch.device) -> None:
        if set_device := getattr(torch.get_device_module(device), "set_device", None):
            set_device(device)

    def get_device_stats(self, device: Any) -> dict[str, Any]:
        memory_stats = getattr(torch.get_device_module(device), "memory_stats", None)
        return dict(memory_stats(device)) if memory_stats else {}

    def teardown(self) -> None:
        """It holds nothing."""

    @staticmethod
    def parse_devices(devices: Any) -> Any:
        return devices

    @staticmethod
    def get_parallel_devices(devices: Any) -> list[Any]:
        return [torch.accelerator.current_accelerator()]

    @staticmethod
    def auto_device_count() -> int:
        return 1

    @staticmethod
    def is_available() -> bool:
        return torch.accelerator.is_available()

    @staticmethod
    def name() -> str:
        return "registered"
