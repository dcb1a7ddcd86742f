import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.helpers import relative_error

THETA = np.linspace(0, 360, 50, endpoint=False)


@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize("shape", [(40, 40), (41, 41), (40, 43), (41, 44), (46, 40), (43, 41)])
def test_it_matches_radon(shape, circle):
    radon = pytest.importorskip("skimage.transform").radon
    row, column = np.ogrid[: shape[0], : shape[1]]
    image = np.maximum(1 - ((row - 16) ** 2 + (column - 25) ** 2) / 81, 0) ** 2
    A, b = tr.from_skimage(shape, THETA, circle), torch.from_numpy(radon(image, THETA, circle).T)
    assert relative_error(A(torch.from_numpy(image)), b) < 0.003  # half a pixel would give 0.1
    assert relative_error(tr.fbp(A, b)[7:26, 16:35], image[7:26, 16:35]) < 0.03


def test_radians_are_noticed():
    with pytest.warns(UserWarning, match="theta is in degrees"):
        tr.from_skimage((8, 8), np.radians(THETA))
