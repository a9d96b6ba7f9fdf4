//! `offload.arrow`: the result of a query as an Arrow IPC stream.
//!
//! A stream's schema comes first, and a `numeric` may declare no scale. So a result with such a column is read ahead,
//! within a bound, and the scale is chosen from its values.

mod fields;

use std::collections::VecDeque;
use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{ArrowError, Schema, SchemaRef};
use offload_plan::Value;
use offload_vector::{BATCH_BYTES, Batch, Column};
use pgrx::pg_sys::Datum;

use crate::pg::datum::SqlType;
use crate::pg::error::{Code, Report, check_interrupts};
use crate::pg::function::Call;
use crate::pg::nested::Nested;
use crate::pg::planning::Request;
use crate::pg::streaming::Stream;
use fields::Output;

/// A message has no more rows than this, and is filled up to about `BATCH_BYTES`.
const MESSAGE_ROWS: usize = 65_536;
const LOOK_AHEAD_BYTES: usize = 32 << 20;

fn checked<T>(result: offload_plan::Result<T>) -> T {
    result.unwrap_or_else(|error| Report::of(&error).raise())
}

fn written<T>(result: Result<T, ArrowError>) -> T {
    result.expect("the arrays fit the schema, and memory takes any bytes")
}

/// The result, in batches of a message's size.
struct Batches {
    nested: Nested,
    types: Vec<SqlType>,
    ready: VecDeque<Batch>,
    is_done: bool,
}

impl Batches {
    /// The engine's own vectors, or else PostgreSQL's rows.
    fn piece(&mut self) -> Option<Batch> {
        check_interrupts();
        self.nested.next_batch().or_else(|| {
            let mut values = vec![Vec::new(); self.types.len()];
            let (mut rows, mut bytes) = (0, 0);
            while rows < MESSAGE_ROWS
                && bytes < BATCH_BYTES
                && self.nested.next_values(&self.types, &mut values)
            {
                bytes += values
                    .iter()
                    .filter_map(|column| column.last())
                    .map(|value: &Value| 8 + value.heap_bytes())
                    .sum::<usize>();
                rows += 1;
            }
            let columns = values
                .iter()
                .zip(&self.types)
                .map(|(values, sql)| checked(Column::from_values(values.iter(), sql.ty)));
            (rows > 0).then(|| Batch { rows, columns: columns.collect() })
        })
    }

    /// Returns the bytes that it has added to those that are ready.
    fn read(&mut self) -> usize {
        let (mut pieces, mut rows, mut bytes) = (Vec::new(), 0, 0);
        while !self.is_done && rows < MESSAGE_ROWS && bytes < BATCH_BYTES {
            let piece = self.piece();
            self.is_done = piece.is_none();
            piece.iter().for_each(|piece| (rows, bytes) = (rows + piece.rows, bytes + piece.bytes()));
            pieces.extend(piece);
        }
        // Small pieces are put together, and a large one is not copied.
        let large = pieces.pop_if(|last| last.bytes() >= BATCH_BYTES / 2);
        let types: Vec<_> = self.types.iter().map(|sql| sql.ty).collect();
        let joined = (!pieces.is_empty()).then(|| checked(Batch::concat(&pieces, &types)));
        self.ready.extend(joined.into_iter().chain(large).flat_map(|batch| batch.narrow_tiles(MESSAGE_ROWS)));
        bytes
    }

    fn next(&mut self) -> Option<Batch> {
        if self.ready.is_empty() {
            self.read();
        }
        self.ready.pop_front()
    }
}

struct Messages {
    batches: Batches,
    outputs: Vec<Output>,
    /// Present once the schema has been written.
    writer: Option<(SchemaRef, StreamWriter<Vec<u8>>)>,
    is_finished: bool,
}

impl Messages {
    fn schema(&mut self) -> SchemaRef {
        let mut bytes = 0;
        while self.outputs.iter().any(Output::needs_values)
            && bytes < LOOK_AHEAD_BYTES
            && !self.batches.is_done
        {
            bytes += self.batches.read();
        }
        for (at, output) in self.outputs.iter_mut().enumerate() {
            output.settle(self.batches.ready.iter().map(|batch| &batch.columns[at]), self.batches.is_done);
        }
        Arc::new(Schema::new(self.outputs.iter().map(Output::field).collect::<Vec<_>>()))
    }
}

impl Stream for Messages {
    fn next(&mut self) -> Option<&[u8]> {
        (!self.is_finished).then_some(())?;
        if let Some((schema, writer)) = &mut self.writer {
            writer.get_mut().clear();
            let batch = self.batches.next();
            self.is_finished = batch.is_none();
            written(match batch {
                Some(batch) => {
                    let arrays =
                        self.outputs.iter().zip(&batch.columns).map(|(output, column)| output.array(column));
                    let options = RecordBatchOptions::new().with_row_count(Some(batch.rows));
                    writer.write(&written(RecordBatch::try_new_with_options(
                        schema.clone(),
                        arrays.collect(),
                        &options,
                    )))
                }
                None => writer.finish(),
            });
        } else {
            let schema = self.schema();
            self.writer = Some((schema.clone(), written(StreamWriter::try_new(Vec::new(), &schema))));
        }
        self.writer.as_ref().map(|(_, writer)| &writer.get_ref()[..])
    }

    fn end(self: Box<Self>) {
        self.batches.nested.end();
    }
}

pub fn arrow(call: &Call) -> Datum {
    crate::shared::shared();
    call.return_stream(|| {
        let text = call.text(0).unwrap_or_default();
        let request = Request::parse_select(&text).unwrap_or_else(|| {
            Report::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "offload.arrow takes the text of one SELECT")
                .hint("The query must not change data.")
                .raise()
        });
        let outputs: Vec<_> = request.query.outputs().into_iter().map(Output::of).collect();
        let nested = Nested::on_its_own(request.plan_for_vectors(), &text);
        let batches = Batches {
            nested,
            types: outputs.iter().map(|output| output.sql).collect(),
            ready: VecDeque::new(),
            is_done: false,
        };
        Box::new(Messages { batches, outputs, writer: None, is_finished: false })
    })
}
