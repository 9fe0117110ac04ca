//! What every experiment gives back.

use super::super::plot::Chart;

/// The results of an experiment.
pub(super) trait Report: serde::Serialize {
    fn print(&self);

    /// With a file name for each.
    fn charts(&self) -> Vec<(String, Chart)>;
}
