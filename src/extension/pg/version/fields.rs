//! What becomes of each field of the nodes that the translator reads, and which other nodes it may leave to PostgreSQL.
//!
//! Each entry is a pattern that names every field, so a major version that adds one does not compile until somebody
//! has decided about it. A kind of node that is not listed here causes a decline.

use pgrx::pg_sys::{self, NodeTag};

/// Lists the fields of nodes by their fate. A field that only some majors have is followed by those.
macro_rules! account_for {
    ($($node:ident { $($fate:literal: $($field:ident $(($($major:literal)+))?)+;)+ })+) => {$(
        const _: fn(pg_sys::$node) = |node| {
            let pg_sys::$node { $($($(#[cfg(any($(feature = $major),+))])? $field: _,)+)+ } = node;
        };
    )+};
}

account_for! {
    Query {
        "translated": type_ hasAggs hasWindowFuncs hasDistinctOn cteList rtable jointree targetList groupClause
            groupDistinct groupingSets havingQual windowClause distinctClause sortClause limitOffset limitCount
            limitOption setOperations hasGroupRTE("pg18");
        "declined": commandType hasModifyingCTE rowMarks;
        "ignored: a SELECT has none": utilityStmt resultRelation mergeActionList override_ onConflict returningList
            withCheckOptions mergeUseOuterJoin("pg15" "pg16") mergeTargetRelation("pg17" "pg18")
            mergeJoinCondition("pg17" "pg18") returningOldAlias("pg18") returningNewAlias("pg18");
        "ignored: sums up other fields": hasTargetSRFs hasRecursive hasSubLinks hasForUpdate;
        "ignored: PostgreSQL's plan carries it over": canSetTag queryId hasRowSecurity constraintDeps
            rteperminfos("pg16" "pg17" "pg18");
        "ignored: says how it was written": querySource isReturn stmt_location stmt_len;
    }
    RangeTblEntry {
        "translated": type_ rtekind relid relkind inh subquery security_barrier joinaliasvars values_lists ctename
            ctelevelsup self_reference eref lateral securityQuals groupexprs("pg18");
        "left to PostgreSQL, which runs the whole entry": functions funcordinality;
        "declined": tablesample tablefunc enrname enrtuples;
        "ignored: repeats the join, or the types of the columns": jointype joinmergedcols joinleftcols joinrightcols
            coltypes coltypmods colcollations;
        "ignored: PostgreSQL's plan carries it over": rellockmode requiredPerms("pg15") checkAsUser("pg15")
            selectedCols("pg15") insertedCols("pg15") updatedCols("pg15") extraUpdatedCols("pg15")
            perminfoindex("pg16" "pg17" "pg18");
        "ignored: says how it was written": alias join_using_alias inFromCl;
    }
    RangeTblFunction {
        "left to PostgreSQL": type_ funcexpr funccolcount funccolnames funccoltypes funccoltypmods funccolcollations
            funcparams;
    }
    CommonTableExpr {
        "translated": type_ ctename ctematerialized ctequery cterefcount cterecursive;
        "ignored: the rewriter has spelled it out in the query": search_clause cycle_clause;
        "ignored: repeats the columns of its query": aliascolnames ctecolnames ctecoltypes ctecoltypmods
            ctecolcollations location;
    }
    FromExpr { "translated": type_ fromlist quals; }
    JoinExpr {
        "translated": type_ jointype larg rarg quals rtindex;
        "ignored: says how the condition was written": isNatural usingClause join_using_alias alias;
    }
    RangeTblRef { "translated": type_ rtindex; }
    TargetEntry {
        "translated": xpr expr resno resname ressortgroupref resjunk;
        "ignored: PostgreSQL's plan carries it over": resorigtbl resorigcol;
    }
    SortGroupClause {
        "translated": type_ tleSortGroupRef eqop sortop nulls_first;
        "ignored: follows from the operators": hashable reverse_sort("pg18");
    }
    WindowClause {
        "translated": type_ partitionClause orderClause frameOptions startOffset endOffset winref;
        "ignored: follows from the types and the order, of which only built-in ones are taken": startInRangeFunc
            endInRangeFunc inRangeColl inRangeAsc inRangeNullsFirst;
        "ignored: only the planner sets it": runCondition("pg15" "pg16");
        "ignored: says how it was written": name refname copiedOrder;
    }
    SetOperationStmt { "translated": type_ op all larg rarg colTypes colTypmods colCollations groupClauses; }
    GroupingSet { "left to PostgreSQL, which writes the sets out": type_ kind content location; }
    Var {
        "translated": xpr varno varattno vartype vartypmod varcollid varlevelsup;
        "ignored: follows from the joins": varnullingrels("pg16" "pg17" "pg18");
        "ignored: a SELECT has none": varreturningtype("pg18");
        "ignored: says how it was written": varnosyn varattnosyn location;
    }
    Const {
        "translated": xpr consttype consttypmod constcollid constvalue constisnull;
        "ignored: follows from the type": constlen constbyval location;
    }
    Param { "translated": xpr paramkind paramid paramtype paramtypmod paramcollid location; }
    Aggref {
        "translated": xpr aggfnoid aggtype aggcollid inputcollid aggdirectargs args aggorder aggdistinct aggfilter
            aggkind;
        "left to PostgreSQL, for the aggregates that it runs": aggargtypes aggstar aggvariadic location;
        "declined": agglevelsup;
        "ignored: only the planner sets it": aggtranstype aggsplit aggno aggtransno
            aggpresorted("pg16" "pg17" "pg18");
    }
    WindowFunc {
        "translated": xpr winfnoid wintype wincollid inputcollid args aggfilter winref winagg;
        "ignored: only the planner sets it": runCondition("pg17" "pg18");
        "ignored: says how it was written": winstar location;
    }
    GroupingFunc {
        "translated": xpr refs;
        "declined": agglevelsup;
        "ignored: repeats the references": args cols location;
    }
    SubLink {
        "translated": xpr subLinkType testexpr subselect;
        "ignored: a SELECT has none": subLinkId;
        "ignored: says how it was written": operName location;
    }
    FuncExpr {
        "translated": xpr funcid funcresulttype funccollid inputcollid args funcretset funcvariadic;
        "ignored: says how it was written": funcformat location;
    }
    OpExpr {
        "translated": xpr opno opresulttype opcollid inputcollid args;
        "declined": opretset;
        "ignored: follows from the operator": opfuncid location;
    }
    ScalarArrayOpExpr {
        "translated": xpr opno useOr inputcollid args;
        "ignored: follows from the operator": opfuncid hashfuncid negfuncid location;
    }
    ArrayExpr {
        "translated": xpr array_typeid array_collid element_typeid elements multidims;
        "ignored: says how it was written": location list_start("pg18") list_end("pg18");
    }
    CoerceViaIO {
        "translated": xpr arg resulttype resultcollid;
        "ignored: says how it was written": coerceformat location;
    }
    RelabelType {
        "translated": xpr arg resulttype resulttypmod resultcollid;
        "ignored: says how it was written": relabelformat location;
    }
    BoolExpr { "translated": xpr boolop args location; }
    CaseExpr { "translated": xpr casetype casecollid arg args defresult location; }
    CaseWhen { "translated": xpr expr result location; }
    CaseTestExpr { "translated": xpr typeId typeMod collation; }
    CoalesceExpr { "translated": xpr coalescetype coalescecollid args location; }
    MinMaxExpr { "translated": xpr minmaxtype minmaxcollid inputcollid op args location; }
    NullTest { "translated": xpr arg nulltesttype location; "left to PostgreSQL": argisrow; }
    BooleanTest { "translated": xpr arg booltesttype location; }
    PlannedStmt {
        "replaced with the plan": planTree rtable parallelModeNeeded jitFlags subplans rewindPlanIDs paramExecTypes
            appendRelations partPruneInfos("pg18");
        "declined: such a statement is only split": hasModifyingCTE rowMarks;
        "carried over from PostgreSQL's plan": type_ commandType queryId hasReturning canSetTag transientPlan
            dependsOnRole resultRelations relationOids invalItems utilityStmt stmt_location stmt_len
            permInfos("pg16" "pg17" "pg18") planId("pg18") unprunableRelids("pg18");
    }
}

/// Whether PostgreSQL can evaluate a node of this kind from its operands alone, outside the plan that it was in.
pub fn is_self_sufficient(tag: NodeTag) -> bool {
    use NodeTag::*;
    let of_aggregates = [T_Aggref, T_TargetEntry, T_SortGroupClause];
    let values = [T_List, T_Const, T_Param, T_SQLValueFunction, T_CaseTestExpr, T_CoerceToDomainValue];
    let calls = [
        T_FuncExpr,
        T_NamedArgExpr,
        T_OpExpr,
        T_DistinctExpr,
        T_NullIfExpr,
        T_ScalarArrayOpExpr,
        T_RangeTblFunction,
    ];
    let choices =
        [T_BoolExpr, T_CaseExpr, T_CaseWhen, T_CoalesceExpr, T_MinMaxExpr, T_NullTest, T_BooleanTest];
    let casts = [T_RelabelType, T_CoerceViaIO, T_ArrayCoerceExpr, T_ConvertRowtypeExpr, T_CoerceToDomain];
    let containers =
        [T_ArrayExpr, T_SubscriptingRef, T_RowExpr, T_RowCompareExpr, T_FieldSelect, T_FieldStore];
    let others = [
        T_CollateExpr,
        T_XmlExpr,
        #[cfg(not(feature = "pg15"))]
        T_JsonValueExpr,
        #[cfg(not(feature = "pg15"))]
        T_JsonConstructorExpr,
        #[cfg(not(feature = "pg15"))]
        T_JsonIsPredicate,
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        T_JsonExpr,
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        T_JsonBehavior,
    ];
    [&of_aggregates[..], &values, &calls, &choices, &casts, &containers, &others]
        .iter()
        .any(|kinds| kinds.contains(&tag))
}
