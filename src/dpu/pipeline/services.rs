//! All that operators are made with. Only the pipeline sees the whole of it.

use std::sync::Arc;

use offload_functions::Environment;

use crate::operators::evaluation::Evaluation;
use crate::operators::group::Aggregation;
use crate::operators::partition::Partitioning;
use crate::operators::ranking::Sorter;
use crate::runtime::Runtime;

pub struct Services {
    pub runtime: Arc<Runtime>,
    pub env: Arc<dyn Environment>,
    pub sorter: Sorter,
    pub partitioning: Partitioning,
    pub aggregation: Aggregation,
}

impl Services {
    pub fn new(runtime: Runtime) -> Self {
        let Runtime { memory, host, cancel, metrics, threads, spill, observer } = &runtime;
        let sorter = Sorter { threads: threads.clone(), host: host.clone(), observer: observer.clone() };
        let env: Arc<dyn Environment> = Arc::new(Evaluation {
            cancel: cancel.clone(),
            memory: memory.clone(),
            host: host.clone(),
            sorter: sorter.clone(),
            observer: observer.clone(),
        });
        let partitioning =
            Partitioning { spill: spill.clone(), metrics: metrics.clone(), observer: observer.clone() };
        let aggregation = Aggregation {
            memory: memory.clone(),
            threads: threads.clone(),
            env: env.clone(),
            observer: observer.clone(),
        };
        Self { runtime: Arc::new(runtime), env, sorter, partitioning, aggregation }
    }
}
