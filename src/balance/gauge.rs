//! One node's load against its band, and what a change of that load is worth.

use crate::model::Band;

#[derive(Clone, Copy, Debug, Default)]
pub struct Gauge {
    pub band: Band,
    /// In replicas of the cluster's mean size.
    pub load: f64,
    /// It may be given replicas.
    pub takes: bool,
    /// It is a member that is up, so that replicas may be taken from it for the sake of balance.
    pub gives: bool,
    /// Extra slope outside the band, for a node that the search has failed to help so far.
    pub emphasis: f64,
}

impl Gauge {
    /// Half the width of the band.
    pub fn reach(&self) -> f64 {
        ((self.band.high - self.band.low) / 2.0).max(0.5)
    }

    /// The cost that a change of load adds.
    #[inline]
    pub fn price(&self, change: f64) -> f64 {
        if self.gives { self.cost(self.load + change) - self.cost(self.load) } else { 0.0 }
    }

    /// Convex in the load. It is nearly flat in the middle of the band, so that the band's width is used. It rises
    /// toward the edges, so that the nodes next to an outlier make room for it, and is steeper still beyond them.
    #[inline]
    fn cost(&self, load: f64) -> f64 {
        let reach = self.reach();
        let off = (load - (self.band.low + self.band.high) / 2.0).abs() / reach;
        let (inside, outside) = (off.min(1.0), (off - 1.0).max(0.0));
        let cubed = inside * inside * inside;
        reach * (cubed * cubed / 6.0 + outside * (3.0 + self.emphasis + outside / 2.0))
    }

    /// How far it is above its band, or if negative below it, where something may be done about that.
    pub fn excess(&self) -> f64 {
        let excess = self.band.excess(self.load);
        // Loads are sums of fractions, whose last bits must not decide anything.
        let matters = excess.abs() > 1e-6 && if excess > 0.0 { self.gives } else { self.takes };
        if matters { excess } else { 0.0 }
    }

    pub fn is_outlier(&self) -> bool {
        self.excess() != 0.0
    }
}
