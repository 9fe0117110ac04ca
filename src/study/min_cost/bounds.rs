//! What has been proved of all schedules. Rejections are counted without the accesses whose client reaches no location.

use super::piece::whole;

#[derive(Default)]
pub struct Bounds {
    /// At any cost.
    pub fewest_rejected: u64,
    /// `(price, total)`: cost plus priced rejections is never under the total. A price is the same in all
    /// sub-faultloads, so this holds however the rejections are shared among them.
    lines: Vec<(f64, f64)>,
    /// `(rejected, cost)`: no schedule with at most these rejections costs less.
    corners: Vec<(u64, f64)>,
}

impl Bounds {
    pub fn add_line(&mut self, price: f64, total: f64) {
        self.lines.push((price, total));
    }

    pub fn add_corner(&mut self, rejected: u64, cost: f64) {
        self.corners.push((rejected, cost));
    }

    /// The least cost with at most `rejected` rejections.
    pub fn cost(&self, rejected: u64) -> f64 {
        let lines = self.lines.iter().map(|(price, total)| total - price * rejected as f64);
        let corners = self.corners.iter().filter(|corner| corner.0 >= rejected).map(|corner| corner.1);
        lines.chain(corners).fold(0.0, f64::max)
    }

    /// The fewest rejections within a budget.
    pub fn rejected(&self, budget: f64) -> u64 {
        let lines = self.lines.iter().filter(|line| line.0 > 0.0).map(|(price, total)| whole((total - budget) / price));
        let corners = self.corners.iter().filter(|corner| corner.1 > budget).map(|corner| corner.0 + 1);
        lines.chain(corners).fold(self.fewest_rejected, u64::max)
    }
}
