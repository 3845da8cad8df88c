#include "extension/core/transaction/view.hpp"

#include <gtest/gtest.h>

#include "extension/core/error.hpp"

namespace geoshard {
namespace {

constexpr ProxyXid kSecondEpoch = int64_t{1} << 32;

TEST(View, ShowsWhatHadFinished) {
  const View view{.xmax = 20, .running = {11, 15}};
  EXPECT_EQ(view.xmin(), 11);
  for (const ProxyXid xid : {10, 12, 19}) EXPECT_TRUE(view.regards_as_finished(xid)) << xid;
  for (const ProxyXid xid : {11, 15, 20, 21}) EXPECT_FALSE(view.regards_as_finished(xid)) << xid;
  EXPECT_EQ(View{.xmax = 20}.xmin(), 20);
}

TEST(View, SurvivesEncoding) {
  for (const View& view :
       {View{}, View{7, 3, kSecondEpoch + 9, {kSecondEpoch - 1, kSecondEpoch + 4}}}) {
    EXPECT_EQ(View::decode(view.encode()), view);
  }
}

TEST(View, RefusesMalformedText) {
  for (const char* text : {"", "_1_0", "_1_0_9_", "_1_0_9x", "_1_0_-9", "_1_4294967296_9",
                           "_1_0_9_9", "_1_0_9_5_4", "_1_0_9_5_5", "_1_0_99999999999999999999"}) {
    EXPECT_THROW(View::decode(text), Error) << text;
  }
}

TEST(GlobalId, SurvivesEncodingAndFitsAnApplicationName) {
  const GlobalId id{(int64_t{1} << 52) - 1, UINT32_MAX, kSecondEpoch * 100'000, 999'999};
  EXPECT_EQ(GlobalId::decode(id.encode()), id);
  EXPECT_TRUE(id.encode().starts_with(GlobalId::prefix(id.origin)));
  EXPECT_LT(id.encode().size(), 64U);
}

TEST(GlobalId, IgnoresOtherNames) {
  for (const char* text : {"", "mine", "geoshard", "geoshard_1_2_3", "geoshard_1_2_3_4_5",
                           "geoshard_01_2_3_4", "geoshard_1_2_3_4'"}) {
    EXPECT_FALSE(GlobalId::decode(text)) << text;
  }
}

}  // namespace
}  // namespace geoshard
