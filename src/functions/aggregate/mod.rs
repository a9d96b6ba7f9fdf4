//! Aggregates, in a file for each family. To add one, add its descriptor to the `FAMILY` of its file.
//!
//! A *running* aggregate keeps a state of bounded size for each group. Its finished states are ordinary columns, so
//! threads, spills and the switch's cache merge them by aggregating once more. A *holistic* one needs a group's rows.

mod binding;
mod bits;
mod descriptor;
mod documents;
mod exact_sum;
mod extreme;
mod frames;
mod groups;
mod linear;
mod only;
pub mod ordered;
mod percentiles;
pub mod pooled;
mod selection;
mod states;
mod statistics;
mod sum;
mod totals;

use offload_plan::{Aggregate, AggregateFunc, Collation, Compare, Expr};

use crate::registry::Registry;
pub use binding::{AggregateBinding, AggregateCall, AggregateSignature, Parts};
pub use descriptor::{Accumulator, AggregateKernel, Aggregator, Arrivals, Empty, GroupCache, Lists, Merging};
pub use groups::{Groups, long_runs};
pub use only::ONLY;
pub use sum::MAX_AVERAGED;
pub use totals::count_by_group;

static REGISTRY: Registry<Aggregator> = Registry(&[
    exact_sum::FAMILY,
    extreme::FAMILY,
    linear::FAMILY,
    ordered::FAMILY,
    documents::FAMILY,
    statistics::FAMILY,
    sum::FAMILY,
    only::FAMILY,
    pooled::FAMILY,
    bits::FAMILY,
    percentiles::FAMILY,
]);

pub fn signatures() -> impl Iterator<Item = &'static AggregateSignature> {
    REGISTRY.all().flat_map(|aggregator| aggregator.signatures)
}

impl Aggregator {
    pub fn func(&self) -> AggregateFunc {
        AggregateFunc::Named(REGISTRY.id_of(self))
    }
}

pub trait AggregateProperties {
    fn descriptor(&self) -> &'static Aggregator;

    fn is_holistic(&self) -> bool {
        matches!(self.descriptor().kernel, AggregateKernel::Holistic(_) | AggregateKernel::Unsorted(..))
    }

    fn merging(&self) -> Merging;

    /// The aggregate that combines this one's results, which are in `partial`, for parts of a group.
    /// Of a holistic one, at most one part may have a result.
    fn merged_by(&self, partial: Expr) -> Self;
}

impl AggregateProperties for Aggregate {
    fn descriptor(&self) -> &'static Aggregator {
        match self.func {
            AggregateFunc::Count => &sum::COUNT,
            AggregateFunc::Sum => &sum::SUM,
            AggregateFunc::AverageSum => &sum::AVERAGE_SUM,
            AggregateFunc::ExactSum { .. } => &exact_sum::EXACT_SUM,
            AggregateFunc::Extreme(Compare::Gt, _) => &extreme::MAX,
            AggregateFunc::Extreme(..) => &extreme::MIN,
            AggregateFunc::Linear { .. } => &linear::LINEAR,
            AggregateFunc::Named(id) => REGISTRY.get(id),
            AggregateFunc::Host(_) => &HOST,
        }
    }

    fn merging(&self) -> Merging {
        if self.distinct {
            Merging::Impossible("its state is the set of all values")
        } else {
            (self.descriptor().merging)(self)
        }
    }

    fn merged_by(&self, partial: Expr) -> Self {
        let func = match self.descriptor().kernel {
            AggregateKernel::Running { merge, .. } => merge(self),
            AggregateKernel::Holistic(_) | AggregateKernel::Unsorted(..) => {
                AggregateFunc::Extreme(Compare::Lt, Collation::BYTES)
            }
        };
        Self::new(func, partial, self.ty)
    }
}

/// Whatever PostgreSQL runs for the engine.
static HOST: Aggregator = Aggregator {
    name: "postgres",
    signatures: &[],
    empty: Empty::Unknown,
    can_fail: true,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its transition function is not SQL that is linear in a numeric state"),
    cost: 200.0,
    kernel: AggregateKernel::Holistic(|Lists { call, args, spans, env, .. }| {
        let AggregateFunc::Host(index) = call.func else { unreachable!("the aggregate is PostgreSQL's") };
        env.host_aggregate(index, args, spans)
    }),
};
