//! Expressions as SQL for a shard. Deciding and spelling are one pass: what has no spelling is not shipped.
//!
//! A spelling gives the same value on any server, whatever its settings. So it has only built-in, immutable functions,
//! and every operand has its exact type. A value that depends on no row is computed here and sent as a parameter.
//! A column of a type that the shard may lack is read as text: it can be grouped by and returned, and an enum compared.

use offload_plan::LogicalType;
use pgrx::pg_sys::{self as sys, Aggref, BoolExprType, BoolTestType, NodeTag, SortGroupClause};

use super::collations::agreed_name;
use super::tables::Sharded;
use super::zones;
use crate::context::Context;
use crate::pg::clauses::{Entries, case_operand_in, is_engine_value};
use crate::pg::datum::SqlType;
use crate::pg::groupings::default_operators;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog, collation, sql_text};

/// `CASE x WHEN` repeats its operand, so nesting could make a spelling huge.
const MAX_LENGTH: usize = 16 << 20;

/// Functions of text that look at characters alone, under any deterministic collation and in any encoding.
const BY_CHARACTERS: &str = "texteq textne bpchareq bpcharne textlike textnlike bpcharlike bpcharnlike starts_with length \
    char_length textcat substr substring left right btrim ltrim rtrim replace split_part strpos position text varchar bpchar \
    array_eq array_ne arraycontains arraycontained arrayoverlap array_length cardinality jsonb_object_field \
    jsonb_object_field_text jsonb_extract_path jsonb_extract_path_text jsonb_exists jsonb_exists_any jsonb_exists_all \
    json_object_field json_object_field_text timezone date_trunc date_part extract to_char count string_agg array_agg";

/// The types whose text is the same under all settings.
const PLAIN_TEXT: [Oid; 10] = [
    sys::TEXTOID,
    sys::VARCHAROID,
    sys::INT2OID,
    sys::INT4OID,
    sys::INT8OID,
    sys::NUMERICOID,
    sys::BOOLOID,
    sys::UUIDOID,
    sys::JSONOID,
    sys::JSONBOID,
];

/// The kinds of expression over a row that can have a spelling.
pub const SPELLED: &[NodeTag] = {
    use NodeTag::*;
    &[
        T_Var,
        T_FuncExpr,
        T_OpExpr,
        T_DistinctExpr,
        T_NullIfExpr,
        T_ScalarArrayOpExpr,
        T_BoolExpr,
        T_NullTest,
        T_BooleanTest,
        T_RelabelType,
        T_CoerceViaIO,
        T_CaseExpr,
        T_CoalesceExpr,
        T_MinMaxExpr,
        T_ArrayExpr,
        T_SubscriptingRef,
    ]
};

fn is_enum(ty: Oid) -> bool {
    SqlType::of(ty).logical == LogicalType::Enum
}

/// The name of a type that the shard has too.
fn shared_type(ty: Oid, typmod: i32) -> Option<String> {
    let (ty, typmod) = catalog::base_type(ty, typmod);
    sql_text::type_name(ty, typmod)
}

/// The type in which a shard holds a value.
pub fn remote_type(ty: Oid, typmod: i32) -> String {
    shared_type(ty, typmod).unwrap_or_else(|| "text".into())
}

/// The type in which a shard computes with a value, if it can.
fn operand_type(node: Ptr<Node>) -> Option<String> {
    (node.collation() == Oid::INVALID || collation::is_deterministic(node.collation())).then_some(())?;
    shared_type(node.ty(), node.typmod()).or_else(|| is_enum(node.ty()).then(|| "text".into())).or_else(
        || catalog::element_type(node.ty()).filter(|element| is_enum(*element)).map(|_| "text[]".into()),
    )
}

pub fn column_name(index: usize, attnum: i16) -> String {
    format!("t{index}.c{attnum}")
}

/// Whether the order of a type depends on the database's collation, without a sign of that in the query.
fn has_hidden_collation(ty: Oid) -> bool {
    [sys::JSONBOID, sys::JSONBARRAYOID].contains(&catalog::base_type(ty, -1).0)
}

pub struct Speller<'a> {
    context: &'a Context<'a>,
    /// Its servers are the readers.
    table: &'a Sharded,
    entries: &'a Entries,
    /// How many parameters come before `inputs`.
    pub reserved: usize,
    pub inputs: Vec<Ptr<Node>>,
    /// What the innermost `CASE x WHEN` tests.
    tested: Option<String>,
}

impl<'a> Speller<'a> {
    pub fn new(context: &'a Context<'a>, table: &'a Sharded, entries: &'a Entries) -> Self {
        Self { context, table, entries, reserved: 0, inputs: Vec::new(), tested: None }
    }

    /// For a value that is only returned or grouped by.
    pub fn value(&mut self, node: Ptr<Node>) -> Option<String> {
        match node.cast() {
            Some(var) => self.column(var),
            None if node.cast::<sys::Const>().is_some_and(|it| it.constisnull) => {
                Some(format!("NULL::{}", remote_type(node.ty(), -1)))
            }
            None => self.expr(node),
        }
    }

    fn column(&self, var: Ptr<sys::Var>) -> Option<String> {
        let index = var.varno as usize;
        (var.varlevelsup == 0 && self.entries.contains(&index)).then(|| column_name(index, var.varattno))
    }

    pub fn expr(&mut self, node: Ptr<Node>) -> Option<String> {
        use NodeTag::*;
        (!matches!(node.type_, T_List | T_TargetEntry | T_CaseWhen | T_SortGroupClause | T_Query))
            .then_some(())?;
        if let Some(constant) = node.cast::<sys::Const>() {
            return operand_type(node).map(|ty| format!("{}::{ty}", sql_text::literal(constant)));
        }
        let ty = operand_type(node)?;
        if !node.contains(&mut is_engine_value) && case_operand_in(node).is_none() {
            (!node.returns_set() && !node.is_volatile()).then_some(())?;
            let at = self.inputs.iter().position(|known| known.equals(node)).unwrap_or_else(|| {
                self.inputs.push(node);
                self.inputs.len() - 1
            });
            return Some(format!("${}::{ty}", self.reserved + at + 1));
        }
        let sql = match node.type_ {
            T_Var => self.column(node.cast()?)?,
            T_FuncExpr => self.function(node.cast()?)?,
            T_OpExpr | T_DistinctExpr | T_NullIfExpr => {
                let call = node.cast::<sys::OpExpr>().filter(|call| !call.opretset)?;
                let (name, operands) = self.operator(call.opno, &call.args(), call.inputcollid)?;
                match (node.type_, &operands[..]) {
                    (T_OpExpr, [a]) => format!("({name} {a})"),
                    (T_OpExpr, [a, b]) => format!("({a} {name} {b})"),
                    (T_DistinctExpr, [a, b]) if name == "=" => format!("({a} IS DISTINCT FROM {b})"),
                    (T_NullIfExpr, [a, b]) if name == "=" => format!("NULLIF({a}, {b})"),
                    _ => return None,
                }
            }
            T_ScalarArrayOpExpr => {
                let test = node.cast::<sys::ScalarArrayOpExpr>()?;
                let (name, operands) = self.operator(test.opno, &test.args(), test.inputcollid)?;
                format!(
                    "({} {name} {} ({}))",
                    operands[0],
                    if test.useOr { "ANY" } else { "ALL" },
                    operands[1]
                )
            }
            T_BoolExpr => {
                let call = node.cast::<sys::BoolExpr>()?;
                let args = self.all(&call.args())?;
                match call.boolop {
                    BoolExprType::AND_EXPR => format!("({})", args.join(" AND ")),
                    BoolExprType::OR_EXPR => format!("({})", args.join(" OR ")),
                    _ => format!("(NOT {})", args[0]),
                }
            }
            T_NullTest => {
                let test = node.cast::<sys::NullTest>().filter(|test| !test.argisrow)?;
                let negation = if test.nulltesttype == sys::NullTestType::IS_NULL { "" } else { "NOT " };
                format!("({} IS {negation}NULL)", self.value(test.arg())?)
            }
            T_BooleanTest => {
                let test = node.cast::<sys::BooleanTest>()?;
                let state = match test.booltesttype {
                    BoolTestType::IS_TRUE => "TRUE",
                    BoolTestType::IS_NOT_TRUE => "NOT TRUE",
                    BoolTestType::IS_FALSE => "FALSE",
                    BoolTestType::IS_NOT_FALSE => "NOT FALSE",
                    BoolTestType::IS_UNKNOWN => "NULL",
                    _ => "NOT NULL",
                };
                format!("({} IS {state})", self.expr(test.arg())?)
            }
            T_RelabelType => format!("{}::{ty}", self.expr(node.cast::<sys::RelabelType>()?.arg())?),
            T_CoerceViaIO => {
                let arg = node.cast::<sys::CoerceViaIO>()?.arg();
                let is_read_alike =
                    PLAIN_TEXT.contains(&node.ty()) || [sys::FLOAT4OID, sys::FLOAT8OID].contains(&node.ty());
                (is_read_alike && (PLAIN_TEXT.contains(&arg.ty()) || is_enum(arg.ty()))).then_some(())?;
                format!("{}::{ty}", self.expr(arg)?)
            }
            T_CaseExpr => self.case(node.cast()?)?,
            T_CaseTestExpr => self.tested.clone()?,
            T_CoalesceExpr => {
                format!("COALESCE({})", self.all(&node.cast::<sys::CoalesceExpr>()?.args())?.join(", "))
            }
            T_MinMaxExpr => {
                let call = node.cast::<sys::MinMaxExpr>().filter(|_| !has_hidden_collation(node.ty()))?;
                let name = if call.op == sys::MinMaxOp::IS_GREATEST { "GREATEST" } else { "LEAST" };
                format!("{name}({})", self.arguments(&call.args(), call.inputcollid)?.join(", "))
            }
            T_ArrayExpr => {
                format!("(ARRAY[{}]::{ty})", self.all(&node.cast::<sys::ArrayExpr>()?.elements())?.join(", "))
            }
            T_SubscriptingRef => {
                let element = node
                    .cast::<sys::SubscriptingRef>()
                    .filter(|it| it.reflowerindexpr.is_null() && it.refassgnexpr().is_none())?;
                let subscripts = self.all(&element.refupperindexpr())?.join("][");
                format!("(({})[{subscripts}])", self.arguments(&[element.refexpr()], Oid::INVALID)?[0])
            }
            T_Aggref => self.aggregate(node.cast()?)?,
            _ => return None,
        };
        (sql.len() <= MAX_LENGTH).then_some(sql)
    }

    pub fn all(&mut self, nodes: &[Ptr<Node>]) -> Option<Vec<String>> {
        nodes.iter().map(|node| self.expr(*node)).collect()
    }

    /// Each in its own type, and under `collation` if that is valid.
    fn arguments(&mut self, nodes: &[Ptr<Node>], collation: Oid) -> Option<Vec<String>> {
        let mut spelled = self.all(nodes)?;
        nodes.iter().all(|node| shared_type(node.ty(), -1).is_some()).then_some(())?;
        if collation != Oid::INVALID {
            let name = agreed_name(self.context, self.table, collation)?;
            for (sql, _) in spelled.iter_mut().zip(nodes).filter(|(_, node)| node.collation() != Oid::INVALID)
            {
                *sql = format!("({sql} COLLATE {name})");
            }
        }
        Some(spelled)
    }

    /// The collation that a call depends on, or an invalid one. Nothing for a call that cannot be shipped.
    fn collation_for(function: Oid, collation: Oid) -> Option<Oid> {
        sql_text::is_built_in(function).then_some(())?;
        let name = catalog::plain_function_name(function);
        // The forms with patterns follow the locale's classes of characters.
        let has_pattern =
            [sys::F_SUBSTRING_TEXT_TEXT, sys::F_SUBSTRING_TEXT_TEXT_TEXT].contains(&function.to_u32());
        let is_free = BY_CHARACTERS.split_whitespace().any(|own| own == name) && !has_pattern;
        (collation == Oid::INVALID || collation::is_deterministic(collation)).then_some(if is_free {
            Oid::INVALID
        } else {
            collation
        })
    }

    fn function(&mut self, call: Ptr<sys::FuncExpr>) -> Option<String> {
        let args = call.args();
        if !catalog::is_immutable(call.funcid) && !zones::is_settled(call.funcid, &args) {
            return self.expr(zones::zoned(call.funcid, &args, call.funcresulttype)?);
        }
        (!call.funcretset && call.funcid.to_u32() != sys::F_JSONB_CMP).then_some(())?;
        let mut args = self.arguments(&args, Self::collation_for(call.funcid, call.inputcollid)?)?;
        args.last_mut()
            .filter(|_| call.funcvariadic)
            .into_iter()
            .for_each(|last| last.insert_str(0, "VARIADIC "));
        Some(format!("{}({})", sql_text::function_name(call.funcid)?, args.join(", ")))
    }

    fn operator(
        &mut self,
        operator: Oid,
        args: &[Ptr<Node>],
        collation: Oid,
    ) -> Option<(String, Vec<String>)> {
        let (name, function) = (sql_text::operator_name(operator)?, catalog::operator_function(operator));
        let orders = ["<", "<=", ">", ">="].contains(&&*name);
        let operands = if [sys::F_ENUM_EQ, sys::F_ENUM_NE].contains(&function.to_u32()) {
            self.all(args)?
        } else if catalog::is_immutable(function) {
            (!orders || !has_hidden_collation(args[0].ty())).then_some(())?;
            self.arguments(args, Self::collation_for(function, collation)?)?
        } else {
            (orders || name == "=" || name == "<>").then_some(())?;
            self.all(&args.iter().copied().map(zones::instant).collect::<Option<Vec<_>>>()?)?
        };
        Some((name, operands))
    }

    fn case(&mut self, case: Ptr<sys::CaseExpr>) -> Option<String> {
        let tested = match case.arg() {
            Some(arg) => Some(self.expr(arg)?),
            None => self.tested.clone(),
        };
        let mut sql = String::from("(CASE");
        for arm in case.args() {
            let outer = std::mem::replace(&mut self.tested, tested.clone());
            let condition = self.expr(arm.expr());
            self.tested = outer;
            sql += &format!(" WHEN {} THEN {}", condition?, self.expr(arm.result())?);
        }
        Some(format!("{sql} ELSE {} END)", self.expr(case.defresult())?))
    }

    /// A value that rows are told apart or sorted by.
    pub fn ordered(&mut self, node: Ptr<Node>) -> Option<String> {
        (!has_hidden_collation(node.ty())).then_some(())?;
        self.arguments(&[node], node.collation())?.pop()
    }

    pub fn sort_key(&mut self, node: Ptr<Node>, clause: Ptr<SortGroupClause>) -> Option<String> {
        let [less, _, greater] = default_operators(node.ty());
        let direction =
            if clause.sortop == less { "ASC" } else { (clause.sortop == greater).then_some("DESC")? };
        Some(format!(
            "{} {direction} NULLS {}",
            self.ordered(node)?,
            if clause.nulls_first { "FIRST" } else { "LAST" }
        ))
    }

    fn aggregate(&mut self, call: Ptr<Aggref>) -> Option<String> {
        let name = catalog::plain_function_name(call.aggfnoid);
        // Those that build documents print values by the session's settings, whatever the catalog says.
        let is_plain =
            !name.starts_with("json") && catalog::is_immutable(call.aggfnoid) && call.aggkind as u8 != b'h';
        (is_plain && call.agglevelsup == 0 && !call.is_merging()).then_some(())?;
        let entries = call.args();
        let key = |clause: Ptr<SortGroupClause>| {
            let entry = entries.iter().find(|entry| entry.ressortgroupref == clause.tleSortGroupRef)?;
            self.sort_key(entry.expr(), clause)
        };
        let order = call.aggorder().into_iter().map(key).collect::<Option<Vec<_>>>()?.join(", ");
        let args: Vec<_> = entries.iter().filter(|entry| !entry.resjunk).map(|entry| entry.expr()).collect();
        let is_distinct = !call.aggdistinct().is_empty();
        let distinct = if is_distinct { "DISTINCT " } else { "" };
        let mut sql = sql_text::function_name(call.aggfnoid)?;
        if call.aggkind as u8 == b'o' {
            sql += &format!(
                "({}) WITHIN GROUP (ORDER BY {order})",
                self.arguments(&call.aggdirectargs(), Oid::INVALID)?.join(", ")
            );
        } else if name == "count" {
            sql += &format!("({distinct}{})", self.all(&args)?.pop().unwrap_or_else(|| "*".into()));
        } else {
            let collation = Self::collation_for(call.aggfnoid, call.inputcollid)?;
            (!args.iter().any(|arg| has_hidden_collation(arg.ty()))).then_some(())?;
            let args =
                self.arguments(&args, if is_distinct { call.inputcollid } else { collation })?.join(", ");
            sql += &format!("({distinct}{args}{}{order})", if order.is_empty() { "" } else { " ORDER BY " });
        }
        if let Some(filter) = call.aggfilter() {
            sql = format!("({sql} FILTER (WHERE {}))", self.expr(filter)?);
        }
        Some(sql)
    }
}
