"""The denoising step on the CPU, in place. `denoise.py` has the same in tensor operations.

Images are (slices, rows, columns), and a line is one row of one slice. The dual field has one
such array for each of the last axes of the image: one, two or three.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchrecon._operators.backends.cpu import threads
from torchrecon._operators.backends.cpu.compiling import inlined, kernel


@inlined
def _add_difference(total: Any, a: Any, b: Any, factor: Any) -> None:
    for i in range(len(total)):
        total[i] += factor * (a[i] - b[i])


@kernel
def _images(x: Any, v: Any, q: Any, numbers: Any, first: int, stop: int) -> None:
    """x = clamp(v + θ div q) on some lines. x may be v."""
    across, down, up, theta, _, _, low, high = numbers
    rows, columns = v.shape[1:]
    zeros, total = np.zeros(columns, v.dtype), np.empty(columns, v.dtype)
    for line in range(first, stop):
        z, y = line // rows, line % rows
        given, result, along = v[z, y], x[z, y], q[0, z, y]
        total[0] = across * along[0]
        for i in range(columns - 1):
            total[i + 1] = across * (along[i + 1] - along[i])
        if len(q) > 1:
            _add_difference(total, q[1, z, y], q[1, z, y - 1] if y else zeros, down)
        if len(q) > 2:
            _add_difference(total, q[2, z, y], q[2, z - 1, y] if z else zeros, up)
        for i in range(columns):
            total[i] = min(max(given[i] + theta * total[i], low), high)
        for i in range(columns):
            result[i] = total[i]


@kernel
def _duals(x: Any, q: Any, numbers: Any, first: int, stop: int) -> None:
    """q = the nearest point of the unit ball to shrink · (q + step ∇x), on some lines."""
    across, down, up, _, step, shrink, _, _ = numbers
    slices, rows, columns = x.shape
    one, scale = x.dtype.type(1), np.empty(columns, x.dtype)
    for line in range(first, stop):
        z, y = line // rows, line % rows
        here = x[z, y]
        _add_difference(q[0, z, y, :-1], here[1:], here, step * across)
        if len(q) > 1:
            _add_difference(q[1, z, y], x[z, min(y + 1, rows - 1)], here, step * down)
        if len(q) > 2:
            _add_difference(q[2, z, y], x[min(z + 1, slices - 1), y], here, step * up)
        scale[:] = 0
        for axis in range(len(q)):
            part = q[axis, z, y]
            for i in range(columns):
                scale[i] += part[i] * part[i]
        for i in range(columns):
            scale[i] = shrink / max(shrink * np.sqrt(scale[i]), one)
        for axis in range(len(q)):
            part = q[axis, z, y]
            for i in range(columns):
                part[i] *= scale[i]


def denoise_in_place(v: Tensor, q: Tensor, numbers: Tensor, steps: int) -> None:
    """`numbers` has a row for each sample, in the order that the kernels unpack."""
    shape = (1, 1, *v.shape[1:])[-3:]
    images, fields = v.numpy().reshape(-1, *shape), q.numpy().reshape(*q.shape[:2], *shape)
    lines, count = shape[0] * shape[1], threads.threads_for(steps * v.numel())
    # Whole samples keep a thread's data in its cache. A few large ones have to be cut.
    outer, inner = (count, 1) if len(v) % count == 0 or len(v) > 4 * count else (1, count)

    def on_lines(work: Any, *arrays: Any) -> None:
        if inner == 1:
            return work(*arrays, 0, lines)
        threads.run(lambda span: work(*arrays, *span), threads.one_each(lines, inner), inner)

    def on_samples(span: tuple[int, int]) -> None:
        x = np.empty_like(images[0])
        for sample in range(*span):
            image, field, own = images[sample], fields[sample], numbers[sample].numpy()
            for _ in range(steps):
                on_lines(_images, x, image, field, own)
                on_lines(_duals, x, field, own)
            on_lines(_images, image, image, field, own)

    threads.run(on_samples, threads.one_each(len(v), outer), outer)
