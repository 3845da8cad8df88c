#pragma once

// The proxy evaluates an expression's constant parts before any row is read. One that lies behind a
// constant test, as in CASE WHEN $1 <> '' THEN id = $1::int END, must stay behind it.

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/primnodes.h>
}

namespace geoshard::proxy {

/// A longer copy of the list if the condition is constant for the scan, or else the list itself.
List* with_guard(List* guards, Expr* condition, BoolTestType test) SERVER_STYLE;

/// The constant where all the guards hold, and NULL elsewhere.
Expr* guarded(Expr* constant, List* guards) SERVER_STYLE;

/// A branch's condition, in a form that can stand outside its CASE.
Expr* branch_test(const CaseExpr* whole, const CaseWhen* branch) SERVER_STYLE;

}  // namespace geoshard::proxy
