//! Writes figures that are read at the time of a scrape in Prometheus's text format.

use std::fmt;

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, MetricEncoder, NoLabelSet, prometheus_text},
    metrics::{MetricType, histogram::Histogram},
    registry::Registry,
};

pub type Labels = Vec<(&'static str, String)>;

pub fn label(key: &'static str, value: impl Into<String>) -> Labels {
    vec![(key, value.into())]
}

#[derive(Debug)]
pub enum Value {
    Gauge(f64),
    /// Its name gets `_total`.
    Counter(f64),
    Histogram(Histogram),
}

#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    series: Vec<(Labels, Value)>,
}

#[derive(Debug, Default)]
pub struct Sheet(Vec<Family>);

impl Sheet {
    pub fn one(&mut self, name: &'static str, help: &'static str, value: Value) {
        self.each(name, help, [(Labels::new(), value)]);
    }

    pub fn each(&mut self, name: &'static str, help: &'static str, series: impl IntoIterator<Item = (Labels, Value)>) {
        self.0.push(Family { name, help, series: series.into_iter().collect() });
    }

    pub fn into_text(self) -> Result<String, fmt::Error> {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).map(|()| text)
    }
}

impl Collector for Sheet {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for Family { name, help, series } in &self.0 {
            let Some((_, first)) = series.first() else { continue };
            let mut family = encoder.encode_descriptor(name, help, None, first.kind())?;
            match &series[..] {
                [(labels, value)] if labels.is_empty() => value.encode(family)?,
                _ => series.iter().try_for_each(|(labels, value)| value.encode(family.encode_family(labels)?))?,
            }
        }
        Ok(())
    }
}

impl Value {
    fn kind(&self) -> MetricType {
        match self {
            Self::Gauge(_) => MetricType::Gauge,
            Self::Counter(_) => MetricType::Counter,
            Self::Histogram(_) => MetricType::Histogram,
        }
    }

    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let whole = |value: f64| (value >= 0.0 && value.fract() == 0.0).then_some(value as u64);
        match self {
            Self::Gauge(value) => match whole(*value) {
                Some(whole) => encoder.encode_gauge(&whole),
                None => encoder.encode_gauge(value),
            },
            Self::Counter(value) => match whole(*value) {
                Some(whole) => encoder.encode_counter::<NoLabelSet, _, f64>(&whole, None),
                None => encoder.encode_counter::<NoLabelSet, _, f64>(value, None),
            },
            Self::Histogram(histogram) => histogram.encode(encoder),
        }
    }
}
