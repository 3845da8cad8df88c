#pragma once

#include <algorithm>

#include "extension/pg/bridge.hpp"
#include "extension/pg/remote/reply.hpp"

extern "C" {
#include <funcapi.h>
}

namespace geoshard::proxy {

/// An error as the value of a column.
inline std::string one_line(const Error& error) {
  std::string text = error.message + (error.detail.empty() ? "" : ": " + error.detail);
  std::erase(text, '\t');
  std::replace(text.begin(), text.end(), '\n', ' ');
  return text;
}

/// The result of a function that returns a set, made from each column's text.
class ResultRows {
 public:
  explicit ResultRows(FunctionCallInfo fcinfo)
      : result_(reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo)) {
    pg::call(InitMaterializedSRF, fcinfo, 0);
    inputs_ = pg::call(TupleDescGetAttInMetadata, result_->setDesc);
  }

  /// During an upgrade the function may still be declared with fewer columns, or already with more.
  void add(const pg::TextRow& row) {
    std::vector<char*> values;
    for (const auto& value : row) {
      values.push_back(value ? const_cast<char*>(value->c_str()) : nullptr);
    }
    values.resize(result_->setDesc->natts);
    pg::call([&] {
      tuplestore_puttuple(result_->setResult, BuildTupleFromCStrings(inputs_, values.data()));
    });
  }

 private:
  ReturnSetInfo* result_;
  AttInMetadata* inputs_;
};

}  // namespace geoshard::proxy
