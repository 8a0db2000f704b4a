//! Sets one figure of Tidegate's beside a baseline's, with the ratio that it should reach.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Serialize)]
pub(super) struct Comparison {
    pub(super) work: String,
    pub(super) against: &'static str,
    unit: &'static str,
    own: f64,
    other: f64,
    pub(super) ratio: f64,
    target: Target,
}

impl Comparison {
    pub(super) const HEAD: &str = "| Work | Against | Unit | Tidegate | Other | Ratio | Target |\n|---|---|---|---|---|---|---|";

    /// Tidegate's figure over the other.
    pub(super) fn of(
        work: impl Into<String>,
        against: &'static str,
        unit: &'static str,
        [own, other]: [f64; 2],
        target: Target,
    ) -> Self {
        Self { work: work.into(), against, unit, own, other, ratio: own / other, target }
    }

    /// For times: how many times faster Tidegate is.
    pub(super) fn into_speed(self) -> Self {
        Self { ratio: self.ratio.recip(), ..self }
    }

    /// At least 1 if the target is met.
    pub(super) fn attainment(&self) -> Option<f64> {
        match self.target {
            Target::None => None,
            Target::AtLeast(least) => Some(self.ratio / least),
            Target::AtMost(most) => Some(most / self.ratio),
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { work, against, unit, own, other, ratio, target } = self;
        let [own, other] =
            [own, other].map(|figure| format!("{figure:.0$}", usize::from(*figure < 100.0)));
        let short =
            if self.attainment().is_some_and(|share| share < 1.0) { ", **short**" } else { "" };
        let target = match target {
            Target::None => String::new(),
            Target::AtLeast(least) => format!("≥ {least}{short}"),
            Target::AtMost(most) => format!("≤ {most}{short}"),
        };
        write!(f, "| {work} | {against} | {unit} | {own} | {other} | {ratio:.2} | {target} |")
    }
}
