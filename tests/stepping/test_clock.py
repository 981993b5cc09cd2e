import numpy as np
import pytest

from merton_gpu.backends.base import LAG_SIZE, STEP_SIZE
from merton_gpu.stepping.clock import Timetable, clock_table, takes_jump


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_steps_that_share_a_jump_product_still_integrate_a_line_exactly(stride):
    timetable = Timetable(np.array([[0.0, 1.0]]), (11,), np.array([-2.5]), stride)
    times, table = timetable.times()[:, 0], clock_table([timetable], None)[:, 0]
    for step in range(1, 11):
        older, newer = [times[index] for index in range(step + 1) if takes_jump(index, stride)][-2:]
        integral = table[step, STEP_SIZE] * newer + 0.5 * table[step, LAG_SIZE] * (newer - older)
        assert integral == pytest.approx(0.5 * (times[step + 1] ** 2 - times[step] ** 2), rel=1e-12)
