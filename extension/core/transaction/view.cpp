#include "extension/core/transaction/view.hpp"

#include <algorithm>
#include <charconv>

#include "extension/core/error.hpp"

namespace geoshard {
namespace {

constexpr std::string_view kGlobalIdTag = "geoshard";

std::string field(int64_t number) { return "_" + std::to_string(number); }

template <class T>
bool take_field(std::string_view& text, T& number) {
  if (!text.starts_with('_') || text.starts_with("_-")) return false;
  const auto [end, error] = std::from_chars(text.data() + 1, text.data() + text.size(), number);
  text.remove_prefix(end - text.data());
  return error == std::errc();
}

}  // namespace

bool View::regards_as_finished(ProxyXid xid) const {
  return xid < xmax && !std::binary_search(running.begin(), running.end(), xid);
}

std::string View::encode() const {
  std::string text = field(origin) + field(command) + field(xmax);
  for (const ProxyXid xid : running) text += field(xid);
  return text;
}

View View::decode(std::string_view text) {
  View view;
  bool is_valid = take_field(text, view.origin) && take_field(text, view.command) &&
                  take_field(text, view.xmax);
  for (ProxyXid xid = 0; is_valid && !text.empty(); view.running.push_back(xid)) {
    is_valid = take_field(text, xid) && xid < view.xmax &&
               (view.running.empty() || xid > view.running.back());
  }
  if (!is_valid) {
    throw Error(sqlstate::kInvalidParameterValue, "the proxy's snapshot is malformed")
        .with_hint("Check that the proxy and the nodes run the same version of geoshard.");
  }
  return view;
}

std::string GlobalId::prefix(Origin origin) {
  return std::string(kGlobalIdTag) + field(origin) + "_";
}

std::string GlobalId::encode() const {
  return prefix(origin) + std::to_string(incarnation) + field(xid) + field(node);
}

std::optional<GlobalId> GlobalId::decode(std::string_view text) {
  if (!text.starts_with(kGlobalIdTag)) return std::nullopt;
  std::string_view rest = text.substr(kGlobalIdTag.size());
  GlobalId id;
  const bool is_valid = take_field(rest, id.origin) && take_field(rest, id.incarnation) &&
                        take_field(rest, id.xid) && take_field(rest, id.node);
  return is_valid && id.encode() == text ? std::optional(id) : std::nullopt;
}

}  // namespace geoshard
