"""How the cameras' calibration enters the terms that compare bearings."""

from dataclasses import replace

import numpy as np

from ...optim.hessian_blocks import HessianBlocks
from ...optim.parameters import Parameters
from ...scene.lenses import LENS, MOUNT, PRINCIPAL_POINT
from ..blocks import Calibration


def num_lens_triples(parameters: Parameters) -> int:
    """Kernels differentiate by triples: the lens, and then the principal point and a zero."""
    free = parameters[Calibration].free
    return 2 if free[:, PRINCIPAL_POINT].any() else int(free[:, LENS].any())


def lens_columns(parameters: Parameters, cameras: np.ndarray) -> np.ndarray:
    """(blocks, triples, 3) for (blocks, n) cameras: all lenses, then all principal points."""
    columns = parameters.columns(Calibration)
    padded = np.pad(columns[:, PRINCIPAL_POINT], ((0, 0), (0, 1)), constant_values=-1)
    triples = np.stack([columns[:, LENS], padded])[: num_lens_triples(parameters)]
    shape = len(cameras), len(triples) * cameras.shape[1], 3
    return triples[:, cameras].swapaxes(0, 1).reshape(shape)


def has_free_mounts(parameters: Parameters) -> bool:
    return bool(parameters[Calibration].free[:, MOUNT].any())


def with_mounts(
    hessian_blocks: HessianBlocks,
    gains: np.ndarray,
    cam_from_world: np.ndarray,
    slot: np.ndarray,
    mount_columns: np.ndarray,
) -> tuple[HessianBlocks, np.ndarray]:
    """Add mounts to blocks that start with δ0 - δk for each further image, and to their gains.

    A turn m of a camera on its mount adds `world_from_cam m` to its δ, so the chain rule is enough.

    Args:
        gains: (blocks, n, d + 1), of the eliminated unknowns.
        cam_from_world: (blocks, images, 3, 3)
        slot: (blocks, images) which of its Hessian block's mounts each image has.
        mount_columns: (blocks, slots, 3)
    """
    count, size = hessian_blocks.gradients.shape
    num_slots = mount_columns.shape[1]
    in_slot = slot[..., None] == np.arange(num_slots)
    turns = np.einsum("pkji,pks->pkisj", cam_from_world, in_slot)
    differences = (turns[:, :1] - turns[:, 1:]).reshape(count, -1, 3 * num_slots)
    by_mounts = np.zeros((count, size, 3 * num_slots))
    by_mounts[:, : differences.shape[1]] = differences
    jacobians = np.concatenate([np.broadcast_to(np.eye(size), (count, size, size)), by_mounts], 2)
    extended = replace(
        hessian_blocks,
        unknowns=hessian_blocks.unknowns.followed_by(mount_columns),
        hessians=jacobians.mT @ hessian_blocks.hessians @ jacobians,
        gradients=(hessian_blocks.gradients[:, None] @ jacobians)[:, 0],
    )
    return extended, np.concatenate([gains[..., :-1] @ jacobians, gains[..., -1:]], axis=2)
