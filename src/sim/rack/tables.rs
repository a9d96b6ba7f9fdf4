//! NetJoin: the root switch keeps each build side as a table, and every row of the stream probes them on its way through.

use offload_dpu::runtime::{Buffered, Work};
use offload_fabric::Site;
use offload_functions::Properties;
use offload_plan::physical::JoinKey;
use offload_plan::{ColumnId, Expr, JoinKind, Result, Type};
use offload_switch::table::KeyTable;
use offload_vector::hash::hash_rows;
use offload_vector::{Batch, Column, Data, NO_ROW, select_rows};

use crate::exchange::Route;
use crate::joins::Link;
use crate::run::{Fragment, Rack, Rows};
use crate::wire::Format;

/// The columns of a build side that a table's values hold.
struct Values {
    positions: Vec<usize>,
    format: Format,
    /// Of the longest.
    bytes: usize,
}

struct Table {
    entries: KeyTable,
    values: Values,
    /// How often the switch had restarted when it was built.
    restarts: u64,
}

impl Link<'_> {
    /// The types in which both sides' keys are compared.
    fn key_types(&self) -> Vec<Type> {
        let common =
            |JoinKey { probe, build, .. }: &JoinKey| match probe.ty != build.ty && build.ty.is_integral() {
                true => Type::Int8,
                false => build.ty,
            };
        self.join.keys.iter().map(common).collect()
    }

    fn values(&self) -> Result<Values> {
        let layout = &self.build.layout;
        let positions: Vec<usize> =
            (0..layout.len()).filter(|at| self.node.output.contains(&layout[*at])).collect();
        let buffers: Vec<Buffered> =
            self.build.buffers.iter().flatten().map(|it| it.pick(&positions)).collect();
        let (format, mut bytes, mut value) = (Format::of(&buffers)?, 0, Vec::new());
        for buffer in buffers {
            offload_plan::interrupt::check();
            let batch = buffer.load()?;
            for row in 0..batch.rows {
                value.clear();
                format.write(&batch, row, &mut value);
                bytes = bytes.max(value.len());
            }
        }
        Ok(Values { positions, format, bytes })
    }
}

impl Rack<'_> {
    /// The memory of a join's table. Nothing if the switch cannot run it: it probes at line rate, so it compares keys
    /// and nothing else, and gives at most one row for each.
    pub fn table_bytes(&self, link: &Link) -> Result<Option<usize>> {
        let join = link.join;
        let (probe, build) = link.keys();
        let is_field = |key: &Expr| key.size() <= 2 && !key.is_serial();
        if !link.can_shuffle()
            || join.settles_build()
            || !(join.residual.is_empty() && join.ranges.is_empty())
            || join.kind.test().is_some_and(|test| *test != Expr::boolean(true))
            || !probe.iter().all(is_field)
        {
            return Ok(None);
        }
        let keys = self.key_columns(&link.build, &build)?;
        let mut hashes = hash_rows(&keys.columns, keys.rows);
        hashes.sort_unstable();
        if join.kind.outputs_right() && hashes.windows(2).any(|pair| pair[0] == pair[1]) {
            return Ok(None);
        }
        Ok(KeyTable::bytes_for(&link.key_types(), &keys, link.values()?.bytes))
    }

    /// Sends a build side to the switch, which enters its rows as they arrive.
    fn build_table(&self, link: &mut Link) -> Result<Table> {
        let values = link.values()?;
        let rows = Rows { stage: std::mem::take(&mut link.build.stage), ..link.build.clone() };
        let mut arrived = self.send(rows, Route::To(Site::Root), None)?;
        let mut evaluators = self.evaluators(&arrived, &link.keys().1)?;
        let mut entries = KeyTable::new(&link.key_types(), arrived.count(), values.bytes);
        self.charge(Site::Root, &mut arrived.stage.targets, || {
            for buffer in arrived.buffers.remove(0) {
                self.runtime.cancel.check()?;
                let batch = buffer.load()?;
                let (keys, own) = (evaluators.evaluate(batch.clone())?, batch.pick(&values.positions));
                let can_match = |row| {
                    keys.iter().zip(&link.join.keys).all(|(it, key)| key.nulls_match || it.is_valid(row))
                };
                let rows = select_rows(0..batch.rows as u32, can_match);
                entries.insert(&keys, &rows, |row, out| values.format.write(&own, row, out));
                self.runtime.observer.report(|| Work::Built { rows: batch.rows, table_bytes: 0 });
            }
            Ok(())
        })?;
        self.end_stage(arrived.stage)?;
        Ok(Table { entries, values, restarts: self.network.borrow().traffic.restarts })
    }

    /// The join's output for some rows of the stream, which have the columns of `layout`.
    fn probe(
        &self,
        link: &Link,
        table: &mut Table,
        keys: &[Column],
        batch: &Batch,
        layout: &[ColumnId],
    ) -> Result<Batch> {
        let found = table.entries.probe(keys, batch.rows);
        let is_kept = |row: usize| match link.join.kind {
            JoinKind::Inner | JoinKind::Semi => found[row].is_some(),
            JoinKind::Anti => found[row].is_none(),
            JoinKind::Left | JoinKind::Single | JoinKind::Full | JoinKind::Mark { .. } => true,
        };
        let kept = select_rows(0..batch.rows as u32, is_kept);
        let values =
            table.values.format.read(kept.iter().filter_map(|row| Some((found[*row as usize]?, 1))))?;
        let mut next = 0..;
        let matches: Vec<u32> =
            kept.iter().map(|row| found[*row as usize].and_then(|_| next.next()).unwrap_or(NO_ROW)).collect();
        let column = |id: &ColumnId| {
            let ty = self.column(*id).ty;
            let in_value = table.values.positions.iter().position(|at| link.build.layout[*at] == *id);
            match (layout.iter().position(|own| own == id), in_value) {
                (Some(at), _) => batch.columns[at].take(&kept),
                (_, Some(_)) if values.rows == 0 => Column::nulls(ty, kept.len()),
                (_, Some(at)) => values.columns[at].take_or_null(&matches, ty),
                _ => Data::Bool(matches.iter().map(|row| u8::from(*row != NO_ROW)).collect()).into(),
            }
        };
        self.runtime.observer.report(|| Work::Probed { rows: batch.rows, table_bytes: 0 });
        self.runtime.metrics.add_rows(link.node.id, kept.len());
        Ok(Batch { rows: kept.len(), columns: link.node.output.iter().map(column).collect() })
    }

    /// The result is still in the switch.
    pub fn joins_in_switch(&self, stream: Fragment, mut chain: Vec<Link>) -> Result<Fragment> {
        let stream = self.run(stream, usize::MAX)?;
        let tables: Vec<Table> =
            chain.iter_mut().map(|link| self.build_table(link)).collect::<Result<_>>()?;
        let mut rows = self.send(stream, Route::To(Site::Root), None)?;
        for (link, mut table) in chain.iter_mut().zip(tables) {
            // A restart has wiped it, and the stream has started again.
            if table.restarts < self.network.borrow().traffic.restarts {
                table = self.build_table(link)?;
            }
            self.note(link.node.id, c"Placement", "switch".into());
            let mut evaluators = self.evaluators(&rows, &link.keys().0)?;
            self.charge(Site::Root, &mut rows.stage.targets, || {
                for buffer in std::mem::take(&mut rows.buffers[0]) {
                    self.runtime.cancel.check()?;
                    let batch = buffer.load()?;
                    let keys = evaluators.evaluate(batch.clone())?;
                    let probe = || self.probe(link, &mut table, &keys, &batch, &rows.layout);
                    let joined = self.runtime.metrics.timed(link.node.id, probe)?;
                    self.runtime.spill.keep(joined, &mut rows.buffers[0])?;
                }
                Ok(())
            })?;
            rows.node = link.node.id;
            rows.layout.clone_from(&link.node.output);
        }
        Ok(self.received(rows))
    }
}
