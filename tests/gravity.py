"""Gravity readings for a synthetic scene."""

from contextlib import closing

import numpy as np
import pycolmap
from scenes import random_turns, save

from roba_colmap.linalg.rotations import exp

DOWN = np.array([0.36, 0.8, 0.48])  # In the truth's world.


def with_gravity(scene, folder, noise_deg=0.3, wrong_share=0.0, every=1):
    rng, downs = np.random.default_rng(0), scene.cam_from_world @ DOWN
    turns = exp(rng.normal(0, np.radians(noise_deg), downs.shape))
    wrong = rng.random(len(downs)) < wrong_share
    turns[wrong] = random_turns(rng, len(downs), 20.0)[wrong]
    with closing(pycolmap.Database.open(save(scene, folder) / "database.db")) as database:
        for image in database.read_all_images()[::every]:
            prior = pycolmap.PosePrior()
            prior.corr_data_id = image.data_id
            prior.gravity = turns[image.image_id - 1] @ downs[image.image_id - 1]
            database.write_pose_prior(prior)
    return downs
