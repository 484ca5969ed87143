"""Train StarDist and Cellpose for a minute or two, on the one labelled image that StarDist ships.

The image and its labels are from the 2018 Data Science Bowl (Caicedo et al., Nature Methods 16, 2019).
"""

import os

import numpy as np


def labelled_nuclei():
    from stardist.data import test_image_nuclei_2d

    return test_image_nuclei_2d(return_mask=True)


def normalised(image):
    low, high = np.percentile(image, [1, 99.8])
    return ((image - low) / (high - low)).astype("float32")


def train_stardist(image, labels, folder, steps):
    import tensorflow as tf
    from stardist.models import Config2D, StarDist2D

    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)
    tf.keras.utils.set_random_seed(0)
    config = Config2D(
        n_rays=16,
        grid=(2, 2),
        unet_n_depth=2,
        unet_n_filter_base=8,
        net_conv_after_unet=32,
        train_patch_size=(96, 96),
        train_learning_rate=0.002,
        train_tensorboard=False,
    )
    model, data = StarDist2D(config, "stardist", folder), ([normalised(image)], [labels])
    model.train(*data, validation_data=data, epochs=1, steps_per_epoch=steps, seed=0)
    return os.path.join(folder, "stardist")


def train_cellpose(image, labels, folder, epochs):
    import torch
    from cellpose import models, train

    torch.set_num_threads(1)
    torch.manual_seed(0)
    network = models.CellposeModel(pretrained_model=False, diam_mean=24).net
    path, *_ = train.train_seg(
        network,
        [normalised(image)],
        [labels],
        channels=[0, 0],
        normalize=False,
        rescale=False,
        bsize=64,
        batch_size=4,
        nimg_per_epoch=32,
        n_epochs=epochs,
        learning_rate=0.002,
        save_path=folder,
        model_name="cellpose",
    )
    return str(path)
