#include "proxy/plan/remote_plan.hpp"

#include <bit>

namespace geoshard::proxy {
namespace {

/// Numbers go into one list and strings into another, in the order of the fields.
struct Writer {
  List* numbers = NIL;
  List* strings = NIL;

  void operator()(auto&... values) SERVER_STYLE { (write(values), ...); }

  void write(const char* text) SERVER_STYLE {
    strings = lappend(strings, makeString(pstrdup(text != nullptr ? text : "")));
  }
  void write(double value) SERVER_STYLE { write(std::bit_cast<int>(static_cast<float>(value))); }

  template <class T>
  void write(pg::PallocVector<T>& items) SERVER_STYLE {
    write(items.size());
    for (T& item : items) item.fields(*this);
  }

  template <class T>
  void write(T value) SERVER_STYLE {
    if constexpr (std::is_class_v<T>) {
      value.fields(*this);
    } else {
      numbers = lappend_int(numbers, static_cast<int>(value));
    }
  }
};

struct Reader {
  List* numbers;
  List* strings;
  int numbers_read = 0;
  int strings_read = 0;

  void operator()(auto&... values) SERVER_STYLE { (read(values), ...); }

  int next_number() { return list_nth_int(numbers, numbers_read++); }

  void read(const char*& text) { text = strVal(list_nth(strings, strings_read++)); }
  void read(double& value) { value = std::bit_cast<float>(next_number()); }

  template <class T>
  void read(pg::PallocVector<T>& items) SERVER_STYLE {
    for (int left = next_number(); left > 0; --left) items.push_back({}).fields(*this);
  }

  template <class T>
  void read(T& value) SERVER_STYLE {
    if constexpr (std::is_class_v<T>) {
      value.fields(*this);
    } else {
      value = static_cast<T>(next_number());
    }
  }
};

}  // namespace

List* encode_plan(RemotePlan plan) SERVER_STYLE {
  Writer writer;
  plan.fields(writer);
  return list_make2(writer.numbers, writer.strings);
}

RemotePlan decode_plan(List* encoded) SERVER_STYLE {
  Reader reader{static_cast<List*>(linitial(encoded)), static_cast<List*>(lsecond(encoded))};
  RemotePlan plan{};
  plan.fields(reader);
  return plan;
}

}  // namespace geoshard::proxy
