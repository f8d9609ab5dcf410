"""What was done in any fit, as a paragraph for a paper, and the works that it cites."""

from collections.abc import Iterator

import numpy as np

from ppql._base.notes import in_words
from ppql._fitting.regression import Regression
from ppql._report.description import Description
from ppql._report.summary import Text

_WORKS = {
    "Benjamini and Yekutieli 2005": "Benjamini, Y. and Yekutieli, D. (2005). False discovery "
    "rate–adjusted multiple confidence intervals for selected parameters. Journal of the American "
    "Statistical Association 100, 71–81.",
    "Guan and Shen 2010": "Guan, Y. and Shen, Y. (2010). A weighted estimating equation approach "
    "for inhomogeneous spatial point processes. Biometrika 97, 867–880.",
    "Guan et al. 2015": "Guan, Y., Jalilian, A. and Waagepetersen, R. (2015). Quasi-likelihood for "
    "spatial point processes. Journal of the Royal Statistical Society B 77, 677–697.",
    "Hessellund et al. 2022": "Hessellund, K. B., Xu, G., Guan, Y. and Waagepetersen, R. (2022). "
    "Semiparametric multinomial logistic regression for multivariate point pattern data. Journal "
    "of the American Statistical Association 117, 1500–1515.",
    "Kenward and Roger 1997": "Kenward, M. G. and Roger, J. H. (1997). Small sample inference for "
    "fixed effects from restricted maximum likelihood. Biometrics 53, 983–997.",
    "Satterthwaite 1946": "Satterthwaite, F. E. (1946). An approximate distribution of estimates "
    "of variance components. Biometrics Bulletin 2, 110–114.",
    "Waagepetersen 2007": "Waagepetersen, R. P. (2007). An estimating function approach to "
    "inference for inhomogeneous Neyman–Scott processes. Biometrics 63, 252–258.",
    "Waagepetersen and Guan 2009": "Waagepetersen, R. and Guan, Y. (2009). Two-step estimation for "
    "inhomogeneous spatial point processes. Journal of the Royal Statistical Society B 71, "
    "685–702.",
    "Wang and Leng 2008": "Wang, H. and Leng, C. (2008). A note on adaptive group lasso. "
    "Computational Statistics and Data Analysis 52, 5277–5286.",
    "Whittle 1954": "Whittle, P. (1954). On stationary processes in the plane. Biometrika 41, "
    "434–449.",
    "Zou 2006": "Zou, H. (2006). The adaptive lasso and its oracle properties. Journal of the "
    "American Statistical Association 101, 1418–1429.",
}


def paragraph(described: Description, is_cited: bool = False) -> Text:
    """If it ``is_cited``, its works follow it."""
    version = dict(described.fitted.versions)["ppql"]
    text = " ".join([*described.methods(), *_on_blur(described), f"We used ppql {version}."])
    works = references(text) if is_cited else []
    return Text("\n".join([text, "", *works]).rstrip())


def references(text: str) -> list[str]:
    """The works that a paragraph cites, by author."""
    return [work for key, work in _WORKS.items() if key in text]


def on_smooths(fitted: Regression) -> Iterator[str]:
    if smooths := list(fitted.model.design.smooths):
        df = in_words([f"{np.nan_to_num(fitted.df_of(t)):.1f} for {t}" for t in smooths])
        yield (
            "Smooths were penalised natural cubic splines, with their smoothness chosen by "
            f"restricted maximum likelihood; the effective degrees of freedom were {df}."
        )


def _on_blur(described: Description) -> Iterator[str]:
    blurs, reach = described.all_blurs, described.fitted.model.design.reach
    if reaches := described.all_reaches:
        yield (
            "Neighbours were summed by a Gaussian kernel, corrected for the window's edge, and "
            f"never included the individual itself. Its standard deviation was: {reaches}."
        )
        if (others := described.fitted.alternatives) and others.blurs.keys() & reach.keys():
            yield "Tests and intervals were profiled over any that was not held."
    if described.is_blur_estimated:
        yield (
            "To allow for errors in the maps and locations, and for responses to the surroundings, "
            "we estimated the standard deviation of a Gaussian blur of each covariate, and "
            "profiled tests and intervals over it."
        )
        yield f"We blurred {blurs}." if blurs else "No blur was evident."
    elif blurs:
        yield f"With the standard deviation of a Gaussian, we blurred {blurs}."
    for name, blur in described.fitted.model.design.blur.items():
        if blur.east or blur.north:
            yield f"The map of {name} was moved by one cell, into register with the locations."
