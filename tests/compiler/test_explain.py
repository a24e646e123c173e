import sympy

import likelihood_zoo as zoo
from autoconj import Likelihood


def right_side(text, left):
    (line,) = (line for line in text.splitlines() if line.strip().startswith(f"{left} = "))
    names = {name: sympy.Symbol(name, positive=True) for name in ("r", "nu", "sigma", "omega")}
    return lambda other: sympy.simplify(
        sympy.sympify(f"{line.split(' = ')[-1]} - ({other})", names)
    )


def test_student_t_is_explained_with_the_formulas_of_the_paper():
    text = str(zoo.student_t().explain())
    for left, formula in {
        "alpha": "y**2/sigma**2",
        "beta": "2*y/sigma**2",
        "gamma": "1/sigma**2",
        "E[omega]": "(nu + 1)/(2*(nu + r))",
        "log phi(r)": "-(nu + 1)/2*log(1 + r/nu)",
        "precision": "2*omega/sigma**2",
        "shift": "2*omega*y/sigma**2",
    }.items():
        assert right_side(text, left)(formula) == 0, left
    for phrase in ("proved", "Bernstein", "gamma law", "direct sampler", "gibbs", "cavi"):
        assert phrase in text


def test_a_terminal_gets_text_and_a_notebook_gets_latex():
    explanation = zoo.student_t().explain()
    assert repr(explanation) == str(explanation)
    assert "\\" not in str(explanation)
    markdown = explanation._repr_markdown_()
    assert r"$$\gamma = \frac{1}{\sigma^{2}}$$" in markdown
    assert markdown.count("$$") % 2 == 0


def test_the_general_route_and_a_pseudo_likelihood_are_named():
    assert "inversion" in Likelihood("erfc(sqrt(r))", "y - f").explain()
    assert "pseudo-likelihood" in zoo.bayesian_svm().explain()


def test_a_likelihood_with_no_augmentation_gives_the_reason():
    text = " ".join(str(zoo.poisson().explain()).split())
    assert zoo.poisson().reason in text
    assert "mcmc" in text
    assert "omega" not in text


def test_a_parameter_named_like_a_letter_of_the_general_formulas_is_told_apart():
    assert "their own beta, which is not your beta" in str(zoo.laplace().explain())
    assert "not your" not in str(zoo.student_t().explain())
