//! Reads what the shards send. All are started before any is waited for, so they work at the same time.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;
use std::sync::Arc;

use offload_plan::Result;
use offload_store::{Chunk, ChunkBuilder, Effort};
use serde::{Deserialize, Serialize};

use crate::pg::datum::SqlType;
use crate::pg::executor::Executor;
use crate::pg::explain::Explain;
use crate::pg::nested::STATEMENT_PIECES;
use crate::pg::node::{Node, Ptr};
use crate::pg::remote_scan::{RemoteQuery, Traffic};
use crate::pg::{Oid, foreign, with_scratch_memory};

#[derive(Clone, Serialize, Deserialize)]
pub struct ShardQuery {
    pub remote: RemoteQuery,
    /// The foreign tables without whose rows it gives nothing.
    pub leaves: BTreeSet<u32>,
}

/// What a `Source::Shards` stands for.
#[derive(Serialize, Deserialize)]
pub struct ShardRead {
    pub columns: Vec<SqlType>,
    /// The places in `Private::nodes` of the statements that give the queries' parameters.
    pub inputs: Range<usize>,
    pub queries: Vec<ShardQuery>,
}

/// By read and server.
pub type Traffics = BTreeMap<(usize, u32), Traffic>;

impl ShardRead {
    /// Leaves out the servers that PostgreSQL would prune when it starts, since it then reads only the `opened` tables.
    pub fn keep_within(&mut self, opened: &HashSet<Oid>) {
        self.queries.retain(|query| query.leaves.iter().any(|leaf| opened.contains(&Oid::from(*leaf))));
    }

    /// All rows, in the order of the servers, and the traffic from each. `check` is called now and then.
    pub fn run(
        &self,
        executor: Executor,
        nodes: &[Ptr<Node>],
        check: impl Fn() -> Result<()>,
    ) -> Result<(Vec<Arc<Chunk>>, Vec<Traffic>)> {
        let input =
            |node: &Ptr<Node>| executor.start(node.cast().expect("an input is a statement")).into_constants();
        let params: Vec<_> = nodes[self.inputs.clone()].iter().flat_map(input).collect();
        let columns: Vec<_> = (1..).zip(self.columns.iter().copied()).collect();
        let no_rows = || ChunkBuilder::new(self.columns.iter().map(|sql| sql.ty));
        let mut scans: Vec<_> =
            self.queries.iter().map(|query| query.remote.start(&self.columns, &params)).collect();
        let mut pending: Vec<_> = scans.iter().map(|_| Some(no_rows())).collect();
        let mut chunks = vec![Vec::new(); scans.len()];
        while pending.iter().any(Option::is_some) {
            for (at, scan) in scans.iter_mut().enumerate() {
                let Some(mut rows) = pending[at].take() else { continue };
                check()?;
                let has_more = with_scratch_memory(|| scan.fetch(&columns, &mut rows));
                if rows.is_full(STATEMENT_PIECES) || (!has_more && rows.rows() > 0) {
                    chunks[at].push(Arc::new(Chunk::encode(
                        0,
                        std::mem::replace(&mut rows, no_rows()),
                        Effort::Quick,
                    )?));
                }
                pending[at] = has_more.then_some(rows);
            }
        }
        let traffic = scans.iter().map(|scan| scan.traffic).collect();
        scans.into_iter().for_each(|scan| scan.end());
        Ok((chunks.concat(), traffic))
    }
}

pub fn explain(reads: &[ShardRead], traffics: &Traffics, out: &mut Explain) {
    let queries = reads
        .iter()
        .enumerate()
        .flat_map(|(read, it)| it.queries.iter().map(move |query| (read, &query.remote)));
    out.list(c"Shards", |out| {
        for (read, query) in queries {
            let server = foreign::server_name(query.server.into());
            let traffic = traffics.get(&(read, query.server)).copied();
            let actual = match traffic {
                _ if !out.options().analyze => String::new(),
                Some(Traffic { rows, bytes }) => format!(" (rows={rows} bytes={bytes})"),
                None => " (never executed)".into(),
            };
            out.item(c"Shard", &format!("Shard {server}{actual}"), |out| {
                if !out.is_text() {
                    out.text(c"Server", &server);
                    if out.options().analyze {
                        out.count(c"Rows", traffic.unwrap_or_default().rows);
                        out.count(c"Bytes", traffic.unwrap_or_default().bytes);
                    }
                }
                out.text(c"Remote SQL", &query.sql.to_string_lossy());
            });
        }
    });
}
