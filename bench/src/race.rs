//! Runs ours, the peer and the limit in turn, so that a drifting machine treats them alike.

use std::path::Path;
use std::time::Instant;

pub(crate) type Result<T = ()> = wreckon_sim::Result<T>;

/// One round of one contestant. It checks its own result, and gives its rate.
pub(crate) type Runner<'a> = &'a mut dyn FnMut() -> Result<f64>;

/// The rates of one round.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lap {
    pub(crate) ours: f64,
    pub(crate) peer: f64,
    pub(crate) limit: Option<f64>,
}

/// Runs one round to warm up and then `rounds` more, each starting with another contestant.
pub(crate) fn race(rounds: usize, runners: &mut [Runner<'_>]) -> Result<Vec<Lap>> {
    let mut laps = Vec::new();
    for round in 0..=rounds {
        let mut rates = vec![0.0; runners.len()];
        for turn in (0..runners.len()).map(|turn| (turn + round) % rates.len()).collect::<Vec<_>>()
        {
            rates[turn] = runners[turn]()?;
        }
        laps.push(Lap { ours: rates[0], peer: rates[1], limit: rates.get(2).copied() });
    }
    Ok(laps.split_off(1))
}

/// How many of `units` a second `work` does.
#[expect(clippy::cast_precision_loss, reason = "counts here are far below 2^53")]
pub(crate) fn rate(units: usize, work: impl FnOnce() -> Result) -> Result<f64> {
    let began = Instant::now();
    work()?;
    Ok(units as f64 / began.elapsed().as_secs_f64())
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// What a ratio is taken against.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Basis {
    Peer,
    Limit,
}

/// A workload, and what it is compared with.
#[derive(Debug)]
pub(crate) struct Key {
    pub(crate) name: &'static str,
    pub(crate) unit: &'static str,
    pub(crate) against: &'static str,
    basis: Basis,
    run: fn(&Path) -> Result<Vec<Lap>>,
}

/// Medians over the rounds. A ratio is the median of the rounds' ratios.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Figures {
    pub(crate) ours: f64,
    pub(crate) peer: f64,
    pub(crate) limit: Option<f64>,
    pub(crate) ratio: f64,
    /// Ours as a fraction of the limit.
    pub(crate) of_limit: Option<f64>,
}

impl Key {
    pub(crate) const fn new(
        name: &'static str,
        unit: &'static str,
        against: &'static str,
        basis: Basis,
        run: fn(&Path) -> Result<Vec<Lap>>,
    ) -> Self {
        Self { name, unit, against, basis, run }
    }

    pub(crate) fn measure(&self, dir: &Path) -> Result<Figures> {
        let laps = (self.run)(dir)?;
        let of = |figure: &dyn Fn(&Lap) -> Option<f64>| median(laps.iter().filter_map(figure));
        let of_limit = |lap: &Lap| Some(lap.ours / lap.limit?);
        let ratio = |lap: &Lap| match self.basis {
            Basis::Peer => Some(lap.ours / lap.peer),
            Basis::Limit => of_limit(lap),
        };
        let all = || {
            let (ours, peer) = (of(&|lap| Some(lap.ours))?, of(&|lap| Some(lap.peer))?);
            let (limit, ratio, of_limit) = (of(&|lap| lap.limit), of(&ratio)?, of(&of_limit));
            Some(Figures { ours, peer, limit, ratio, of_limit })
        };
        Ok(all().ok_or("no round was run")?)
    }
}
