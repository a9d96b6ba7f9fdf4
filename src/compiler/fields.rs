//! Makes each constant path into a jsonb column a column of the scan, which reads it from the shredded documents.
//!
//! Precondition: a field cannot fail and is null where its document is, so it may be read before the joins and the
//! conditions that its uses follow. Wherever a scan's column can be used, its other columns can too. This pass comes
//! first, since later ones list the columns of a scan.

use std::collections::HashMap;

use offload_functions::scalar::jsonb::{CONTAINS, Operation, Path};
use offload_functions::scalar::parse;
use offload_plan::logical::{Plan, Query};
use offload_plan::{
    ColumnId, Compare, Expr, Field, Form, Func, Kind, Reading, ScanColumn, Type, Value, stack,
};
use offload_vector::values::jsonb::{Container, Json, number};

use crate::sharing::rewrite_plans;

/// A test of more keys or values than this reads the document instead.
const MAX_TESTED: usize = 16;

/// The value at a path in the documents of a scan's column.
#[derive(Clone)]
struct Place {
    documents: ColumnId,
    path: Path,
}

impl Place {
    fn below(&self, keys: impl IntoIterator<Item = Vec<u8>>) -> Self {
        Self { documents: self.documents, path: self.path.iter().cloned().chain(keys).collect() }
    }
}

struct Rewriter<'a> {
    query: &'a mut Query,
    /// The columns that hold documents from a scan.
    places: HashMap<ColumnId, Place>,
    /// By the column of their documents.
    fields: HashMap<ColumnId, Vec<(ColumnId, Field)>>,
}

pub fn run(query: &mut Query) {
    rewrite_plans(query, |mut plan, query| {
        let mut rewriter = Rewriter { query, places: HashMap::new(), fields: HashMap::new() };
        rewriter.rewrite(&mut plan);
        rewriter.add_columns(&mut plan);
        plan
    });
}

impl Rewriter<'_> {
    fn rewrite(&mut self, plan: &mut Plan) {
        plan.inputs_mut().into_iter().for_each(|input| self.rewrite(input));
        match plan {
            Plan::Scan { columns, .. } => {
                let documents = columns.iter().filter(|(_, column)| column.field.is_some());
                self.places
                    .extend(documents.map(|(id, _)| (*id, Place { documents: *id, path: Vec::new() })));
            }
            _ if self.places.is_empty() => {}
            Plan::Filter { predicates, .. } => predicates.iter_mut().for_each(|it| self.condition(it)),
            Plan::Map { input, columns } => {
                for (id, expr) in columns {
                    // An outer row's document stays where an outer join above makes this column null.
                    let place = self.place(expr).filter(|place| input.output().contains(&place.documents));
                    self.places.extend(place.map(|place| (*id, place)));
                    self.value(expr);
                }
            }
            _ => plan.exprs_mut().into_iter().for_each(|expr| self.value(expr)),
        }
    }

    fn add_columns(&self, plan: &mut Plan) {
        plan.inputs_mut().into_iter().for_each(|input| self.add_columns(input));
        let Plan::Scan { columns, .. } = plan else { return };
        for (documents, ScanColumn { attnum, .. }) in columns.clone() {
            let fields = self.fields.get(&documents).into_iter().flatten();
            columns
                .extend(fields.map(|(id, field)| (*id, ScanColumn { attnum, field: Some(field.clone()) })));
        }
    }

    fn read(&mut self, place: &Place, reading: Reading) -> Expr {
        let field = Field { path: place.path.clone(), reading };
        if field == Field::DOCUMENT {
            return self.query.column(place.documents);
        }
        let known = self.fields.entry(place.documents).or_default();
        let id = known.iter().find(|(_, own)| *own == field).map(|(id, _)| *id).unwrap_or_else(|| {
            let name = format!("{}{field}", self.query.columns[place.documents.0 as usize].name);
            let id = self.query.new_column(name, field.reading.ty());
            known.push((id, field));
            id
        });
        self.query.column(id)
    }

    /// Where an expression's value is, and in what form it gives that.
    fn extraction(&self, expr: &Expr) -> Option<(Place, Form)> {
        stack::check();
        if let Some(id) = expr.as_column() {
            return Some((self.places.get(&id)?.clone(), Form::Document));
        }
        let Operation::Get(keys, form) = Operation::of(expr)? else { return None };
        Some((self.place(&expr.args()[0])?.below(keys), form))
    }

    fn place(&self, expr: &Expr) -> Option<Place> {
        self.extraction(expr).filter(|(_, form)| *form == Form::Document).map(|(place, _)| place)
    }

    /// For an expression of which it only matters whether it is true.
    fn condition(&mut self, expr: &mut Expr) {
        stack::check();
        if let Kind::Call(Func::And | Func::Or, terms) = &mut expr.kind {
            return terms.iter_mut().for_each(|term| self.condition(term));
        }
        match self.containment(expr) {
            Some((_, tests)) => *expr = tests,
            None => self.value(expr),
        }
    }

    fn value(&mut self, expr: &mut Expr) {
        expr.replace(&mut |part| self.through_fields(part));
    }

    fn through_fields(&mut self, expr: &Expr) -> Option<Expr> {
        let (func, [first, ..]) = expr.as_call()? else { return None };
        if let Some((place, form)) = self.extraction(expr) {
            return Some(self.read(&place, Reading::Value(form)));
        }
        let (place, form) = self.extraction(first)?;
        if form == Form::Text {
            return parse::is_reader(func).then(|| self.cast(expr, &place, form))?;
        }
        if *func == Func::IsNull {
            return Some(self.read(&place, Reading::Presence).is_null());
        }
        match Operation::of(expr)? {
            Operation::Get(..) => None,
            Operation::TypeOf => Some(self.read(&place, Reading::Kind)),
            Operation::Keys => Some(self.read(&place, Reading::Keys)),
            Operation::Search(keys) => {
                Some(Expr::call(func.clone(), vec![self.read(&place, Reading::With(keys))], expr.ty))
            }
            Operation::Cast => self.cast(expr, &place, form),
            Operation::Has(keys, wants_all) => (1..=MAX_TESTED).contains(&keys.len()).then(|| {
                let tests = keys.into_iter().map(|key| self.read(&place, Reading::Has(key))).collect();
                if wants_all { Expr::all(tests) } else { Expr::any(tests) }
            }),
            Operation::Contains(_) => {
                let (place, tests) = self.containment(expr)?;
                Some(Expr::test(Func::IsTrue, vec![tests]).only_if(self.read(&place, Reading::Presence)))
            }
        }
    }

    /// A stored number needs no parsing. The cast itself remains for all other values, and raises their errors.
    fn cast(&mut self, cast: &Expr, place: &Place, form: Form) -> Option<Expr> {
        let stored = match cast.ty {
            Type::Int2 | Type::Int4 | Type::Int8 | Type::Numeric => cast.ty,
            Type::Float4 | Type::Float8 => Type::Numeric,
            Type::Bool | Type::Text | Type::Date | Type::Timestamp => return None,
        };
        let number = self.read(place, Reading::Number(stored)).cast(cast.ty);
        let other = self.read(place, Reading::Other(form, stored));
        Some(number.or_else(Expr::call(cast.as_call()?.0.clone(), vec![other], cast.ty)))
    }

    /// For `@>` with a constant object, a test that is true where that is, and else false or null.
    fn containment(&mut self, expr: &Expr) -> Option<(Place, Expr)> {
        let Operation::Contains(wanted) = Operation::of(expr)? else { return None };
        let place = self.place(&expr.args()[0])?;
        let mut pending =
            vec![(place.clone(), Container::root(&wanted).filter(|it| it.is_object())?.value())];
        let mut leaves = Vec::new();
        while let Some((place, value)) = pending.pop() {
            match value {
                Json::Container(object) if object.is_object() && object.count() > 0 => {
                    pending.extend(object.pairs().map(|(key, value)| (place.below([key.into()]), value)))
                }
                leaf => leaves.push((place, leaf)),
            }
            let depth = pending.last().map_or(0, |(place, _)| place.path.len());
            (depth.max(leaves.len() + pending.len()) <= MAX_TESTED).then_some(())?;
        }
        let tests = leaves.into_iter().rev().map(|(place, value)| self.holds(&place, value)).collect();
        Some((place, Expr::all(tests)))
    }

    /// Whether the value at a place contains one that has no keys.
    fn holds(&mut self, place: &Place, wanted: Json) -> Expr {
        let mut document = Vec::new();
        wanted.write(Form::Document, &mut document);
        let (reading, value) = match wanted {
            Json::String(text) => (Reading::String, Value::Text(text.into())),
            Json::Number(bytes) => (Reading::Number(Type::Numeric), Value::Numeric(number(bytes))),
            Json::Bool(_) | Json::Null | Json::Container(_) => {
                (Reading::Value(Form::Document), Value::Text(document))
            }
        };
        let value = Expr::constant(value, reading.ty());
        let own = self.read(place, reading);
        match wanted {
            Json::Container(_) => Expr::test(CONTAINS.func(), vec![own, value]),
            _ => own.compare(Compare::Eq, value),
        }
    }
}
