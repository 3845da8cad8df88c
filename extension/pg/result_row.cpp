#include "extension/pg/result_row.hpp"

extern "C" {
#include <access/htup_details.h>
#include <funcapi.h>
}

namespace geoshard::pg {

Datum bytea_datum(std::string_view bytes) {
  return PointerGetDatum(
      call(cstring_to_text_with_len, bytes.data(), static_cast<int>(bytes.size())));
}

Datum result_row(FunctionCallInfo fcinfo, std::initializer_list<Datum> values) {
  return call([&] {
    TupleDesc columns = nullptr;
    get_call_result_type(fcinfo, nullptr, &columns);
    return HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(columns),
                                             const_cast<Datum*>(values.begin()),
                                             allocate<bool>(values.size())));
  });
}

void add_result_row(FunctionCallInfo fcinfo, std::initializer_list<Datum> values) {
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  call([&] {
    tuplestore_putvalues(result->setResult, result->setDesc, const_cast<Datum*>(values.begin()),
                         allocate<bool>(values.size()));
  });
}

}  // namespace geoshard::pg
