"""Log densities as books print them: name -> (formula, options of `from_log_density`)."""

from autoconj import Param

_SCALE = {"params": {"sigma": 0.7}}
_PINBALL = {"params": {"tau": Param(0.3, bounds=(0, 1)), "sigma": 0.7}}
_BINARY = {"support": "binary"}
_TRIALS = {"support": "count", "known": {"trials": 7}}
_SHAPE = {"support": "count", "params": {"shape": 2.3}}
_STUDENT = "loggamma((nu + 1)/2) - loggamma(nu/2) - log(nu*pi)/2 - log(sigma)"
_SHAPE_CHOOSE = "loggamma(y + shape) - loggamma(shape) - loggamma(y + 1)"

ZOO = {
    "gaussian": ("-(y - f)**2/(2*sigma**2) - log(2*pi*sigma**2)/2", _SCALE),
    "student_t": (
        f"{_STUDENT} - (nu + 1)/2*log(1 + (y - f)**2/(nu*sigma**2))",
        {"params": {"nu": 3.3, "sigma": 0.7}},
    ),
    "cauchy": ("log(sigma/(pi*(sigma**2 + (y - f)**2)))", _SCALE),
    "laplace": ("-Abs(y - f)/beta - log(2*beta)", {"params": {"beta": 0.7}}),
    "matern32": (
        "log(sqrt(3)/(4*rho)*(1 + sqrt(3)*Abs(y - f)/rho)*exp(-sqrt(3)*Abs(y - f)/rho))",
        {"params": {"rho": 0.7}},
    ),
    "matern52": (
        "log(3*sqrt(5)/(16*rho)) + log(1 + sqrt(5)*Abs(y - f)/rho + 5*(y - f)**2/(3*rho**2))"
        " - sqrt(5)*Abs(y - f)/rho",
        {"params": {"rho": 0.7}},
    ),
    "exponential_power": (
        "log(shape/(2*sigma*gamma(1/shape))) - (Abs(y - f)/sigma)**shape",
        {"params": {"shape": 1.3, "sigma": 0.7}},
    ),
    "hyperbolic": (
        "-delta*sqrt(delta**2 + ((y - f)/sigma)**2) - log(2*delta*sigma*besselk(1, delta**2))",
        {"params": {"delta": 1.3, "sigma": 0.7}},
    ),
    "logistic_noise": ("-(y - f)/sigma - log(sigma) - 2*log(1 + exp(-(y - f)/sigma))", _SCALE),
    "hyperbolic_secant": ("-log(pi*sigma*cosh((y - f)/sigma))", _SCALE),
    "contaminated_normal": (
        "log((1 - epsilon)*exp(-(y - f)**2/(2*sigma**2))/(sqrt(2*pi)*sigma)"
        " + epsilon*exp(-(y - f)**2/(2*(inflation*sigma)**2))/(sqrt(2*pi)*inflation*sigma))",
        {"params": {"epsilon": 0.1, "inflation": 4.0, "sigma": 0.7}},
    ),
    "quantile": (
        "log(tau*(1 - tau)/sigma) - Max(tau*(y - f), (tau - 1)*(y - f))/sigma",
        _PINBALL,
    ),
    "logistic": ("-log(1 + exp(-y*f))", _BINARY),
    "log_normal": (
        "-(log(y) - f)**2/(2*sigma**2) - log(y*sigma*sqrt(2*pi))",
        {**_SCALE, "support": "positive"},
    ),
    "log_logistic": (
        "log(shape/y) + shape*(log(y) - f) - 2*log(1 + exp(shape*(log(y) - f)))",
        {**_SHAPE, "support": "positive"},
    ),
    "bayesian_svm": ("-2*Max(0, 1 - y*f)", _BINARY),
    "binomial": ("log(binomial(trials, y)) + y*f - trials*log(1 + exp(f))", _TRIALS),
    "negative_binomial": (
        f"{_SHAPE_CHOOSE} + shape*log(shape/(shape + exp(f))) + y*log(exp(f)/(shape + exp(f)))",
        _SHAPE,
    ),
}

RESPELT = [
    ("gaussian", "(y*f - f**2/2 - y**2/2)/sigma**2 - log(sqrt(2*pi)*sigma)"),
    ("laplace", "Piecewise(((f - y)/beta, y > f), ((y - f)/beta, True))"),
    ("laplace", "-sqrt((y - f)**2)/beta"),
    ("student_t", "-(nu + 1)/2*log(nu*sigma**2 + y**2 - 2*y*f + f**2)"),
    ("quantile", "-(Abs(y - f) + (2*tau - 1)*(y - f))/(2*sigma)"),
    ("quantile", "-(y - f)/sigma*(tau - Piecewise((1, y < f), (0, True)))"),
    ("quantile", "-(tau*Max(y - f, 0) + (1 - tau)*Max(f - y, 0))/sigma"),
    ("logistic", "(y + 1)/2*f - log(1 + exp(f))"),
    ("logistic", "(1 + y)/2*log(sigmoid(f)) + (1 - y)/2*log(1 - sigmoid(f))"),
    ("logistic", "Piecewise((log(sigmoid(f)), y > 0), (log(sigmoid(-f)), True))"),
    ("logistic", "log((1 + tanh(y*f/2))/2)"),
    ("logistic", "log(exp(y*f/2)/(exp(f/2) + exp(-f/2)))"),
    ("logistic_noise", "log(sigmoid((y - f)/sigma)*(1 - sigmoid((y - f)/sigma))/sigma)"),
    ("hyperbolic_secant", "-log(exp((y - f)/sigma) + exp((f - y)/sigma))"),
    ("bayesian_svm", "Piecewise((0, y*f >= 1), (2*(y*f - 1), True))"),
    ("bayesian_svm", "2*Min(0, y*f - 1)"),
    ("binomial", "log(binomial(trials, y)*sigmoid(f)**y*(1 - sigmoid(f))**(trials - y))"),
    (
        "negative_binomial",
        f"{_SHAPE_CHOOSE} + y*f + shape*log(shape) - (y + shape)*log(shape + exp(f))",
    ),
]

UNSEEN = {
    "log-normal": ("-(log(y) - f)**2/(2*sigma**2) - log(y)", {**_SCALE, "support": "positive"}),
    "log-logistic": (
        "log(k/exp(f)*(y/exp(f))**(k - 1)/(1 + (y/exp(f))**k)**2)",
        {"params": {"k": 2.5}, "support": "positive"},
    ),
    "beta prime": (
        "(a - 1)*log(y) - a*f - (a + b)*log(1 + y*exp(-f))",
        {"params": {"a": 2.0, "b": 3.5}, "support": "positive"},
    ),
    "negative binomial in logits": (
        f"{_SHAPE_CHOOSE} + y*log(sigmoid(f)) + shape*log(sigmoid(-f))",
        _SHAPE,
    ),
    "geometric": ("y*f - (y + 1)*log(1 + exp(f))", {"support": "count"}),
    "skew hyperbolic": ("-2*sqrt(1 + (y - f)**2) + (y - f)/2", {}),
    "two Laplaces": ("log(exp(-Abs(y - f))/4 + exp(-Abs(y - f)/5)/20)", {}),
    "normal and Cauchy": ("log(0.9*exp(-(y - f)**2/2)/sqrt(2*pi) + 0.1/(pi*(1 + (y - f)**2)))", {}),
    "slash": ("log((1 - exp(-(y - f)**2/2))/(y - f)**2)", {}),
    "x over sinh": ("log((y - f)/sinh(y - f))", {}),
    "known noise": ("-(y - 2*f - 1)**2/(2*v)", {"known": {"v": 3.0}}),
    "squared loss on labels": ("-(1 - y*f)**2", _BINARY),
}

DECLINED = {
    "Poisson": ("y*f - exp(f) - loggamma(y + 1)", {"support": "count"}),
    "probit": ("log(Phi(y*f))", _BINARY),
    "Gumbel": ("-(y - f)/sigma - exp(-(y - f)/sigma) - log(sigma)", _SCALE),
    "volatility": ("-f - y**2*exp(-2*f)/2", {}),
    "squared hinge": ("-Max(0, 1 - y*f)**2", _BINARY),
    "expectile, even at the start": (
        "-Piecewise((tau, y > f), (1 - tau, True))*(y - f)**2",
        {"params": {"tau": Param(0.5, bounds=(0, 1))}},
    ),
    "lopsided far out": ("-Abs(y - f) - Max(0, y - f - 200)", {}),
}
