import re

import pytest

from autoconj.__main__ import main


@pytest.mark.slow
@pytest.mark.optimised
def test_the_demo_beats_gaussian_noise_and_nears_the_true_classifier(capsys):
    main()
    printed = capsys.readouterr().out
    robust, gaussian, fitted, true = map(
        float, re.findall(r"held-out log density +(\S+),", printed)
    )
    assert "proved" in printed
    assert robust > gaussian + 0.2
    assert fitted == pytest.approx(true, abs=0.02)
