//! How much each node should hold, and how far from that is near enough.

use smallvec::SmallVec;

use super::roster::{DomainIx, Member, Roster};

/// How far a node's load may be from its share, as a fraction of the share, unless its pool says otherwise.
pub const TOLERANCE: f64 = 0.05;

/// Replicas by which even assignment may leave a node off its share. On a node
/// with few objects that is more than the tolerance, and no reason to move any.
pub const JITTER: f64 = 4.0;

/// The fraction of a pool's objects that each node should have a replica of.
///
/// It follows weight, except that a domain holds at most one replica of an
/// object. What a heavy domain cannot take goes to the others.
#[derive(Clone, Debug, Default)]
pub struct Shares {
    /// The domains that hold every object, with their share for a unit of weight.
    capped: SmallVec<[(DomainIx, f64); 4]>,
    /// The share for a unit of weight in any other domain.
    rate: f64,
}

impl Shares {
    /// Looks at no more than `replicas` domains.
    pub fn new(roster: &Roster, replicas: usize) -> Self {
        let mut capped = SmallVec::new();
        let mut rest = roster.weight();
        for (domain, weight) in roster.domains() {
            if rest < roster.weight() * 1e-6 {
                // Subtracting far heavier domains has left only rounding error.
                rest = roster.domains().skip(capped.len()).map(|(_, weight)| weight).sum();
            }
            let left = replicas - capped.len();
            if roster.domain_count() > replicas && (left <= 1 || weight * (left as f64) < rest) {
                return Self { capped, rate: left as f64 / rest };
            }
            capped.push((domain, weight.recip()));
            rest -= weight;
        }
        Self { capped, rate: 0.0 }
    }

    /// Above zero and at most one, for a member of the roster that this was made from.
    pub fn of(&self, member: &Member) -> f64 {
        let rate =
            self.capped.iter().fold(self.rate, |rate, &(domain, own)| if domain == member.domain { own } else { rate });
        member.weight * rate
    }

    /// The domains that should hold a replica of every object.
    pub fn capped(&self) -> impl Iterator<Item = DomainIx> {
        self.capped.iter().map(|&(domain, _)| domain)
    }
}

/// The loads at which a node is in balance.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Band {
    pub share: f64,
    pub low: f64,
    pub high: f64,
}

impl Band {
    /// The whole numbers within the tolerance of `share` replicas, or else the nearest ones.
    pub fn around(share: f64, tolerance: f64) -> Self {
        // The last bits of a share depend on the order of a sum, and must not decide anything.
        let share = floor(share * 65_536.0 + 0.5) / 65_536.0;
        let (low, high) = (ceil(share * (1.0 - tolerance)), floor(share * (1.0 + tolerance)));
        Self { share, low: low.min(floor(share)), high: high.max(ceil(share)) }
    }

    /// The same where objects differ in size, so that a load need not be a whole number. It is at least one
    /// replica of the mean size wide.
    pub fn of_bytes(share: f64, tolerance: f64) -> Self {
        let reach = (share * tolerance).max(0.5);
        Self { share, low: share - reach, high: share + reach }
    }

    /// The replicas by which a load is above the band, or if negative below it.
    pub fn excess(&self, load: f64) -> f64 {
        load - load.clamp(self.low, self.high)
    }
}

/// For a number that is not negative. `f64::floor` is a library call on x86-64, and most of a survey's time.
fn floor(number: f64) -> f64 {
    number as i64 as f64
}

fn ceil(number: f64) -> f64 {
    floor(number) + f64::from(floor(number) < number)
}
