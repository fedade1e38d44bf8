use super::*;

fn read(text: &str, imports: &Variables) -> Result<Playlist, String> {
    parse(text.as_bytes(), &"https://origin.example/a.m3u8?token=a%2Bb+c".parse().unwrap(), imports)
}

#[track_caller]
fn listing(text: &str) -> Listing {
    let Ok(Playlist::Media(listing)) = read(text, &Variables::default()) else { panic!("{text}") };
    listing
}

#[track_caller]
fn master(text: &str) -> Master {
    let Ok(Playlist::Master(master)) = read(text, &Variables::default()) else { panic!("{text}") };
    master
}

#[test]
fn loose_spellings_read_as_the_strict_one() {
    for text in [
        "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\na.ts\n#EXTINF:1.5,\nb.ts\n",
        "\u{feff}\r\n#EXTM3U \r\n#EXT-X-TARGETDURATION: 2.0\r\n\r\n#EXTINF: 2.000\r\n a.ts \r\n#EXTINF:1.5 ,a, b\r\nb.ts",
        "#EXTM3U\r#EXTINF:2 tvg-id=\"x\",Title\r# a remark\r#EXT-X-NEW:A=1\ra.ts\r#EXTINF:1.5,\rb.ts\r",
        "#EXT-X-VERSION:three\n#EXT-X-TARGETDURATION:0\n#EXT-X-DISCONTINUITY-SEQUENCE:4\n#EXTINF:2,\n\
         #EXT-X-PROGRAM-DATE-TIME:noon\n#EXT-X-KEY:METHOD=NONE\na.ts\n#EXTINF:1.5,\nb.ts\n#EXTINF:2,",
    ] {
        let Listing { target_ms, segments, .. } = listing(text);
        let read: Vec<_> = segments.iter().map(|segment| (segment.media.uri.as_str(), segment.length_ms)).collect();
        assert_eq!((target_ms, read), (2000, vec![("a.ts", 2000), ("b.ts", 1500)]), "{text}");
        assert!(segments.iter().all(|segment| !segment.is_discontinuous && segment.media.encryption.is_none()));
    }
    assert!(read("<html>Sign in</html>", &Variables::default()).is_err());
}

#[test]
fn ranges_dates_and_sections_carry_on_to_later_segments() {
    let listing = listing(
        "#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:7\n#EXT-X-MAP:URI=\"a\",BYTERANGE=\"10@0\"\n#EXT-X-KEY:METHOD=AES-128,URI=k\n\
         #EXT-X-PROGRAM-DATE-TIME:1970-01-01T01:00:10.000+0100\n#EXTINF:2,\n#EXT-X-BYTERANGE:20@10\na\n\
         #EXT-X-GAP\n#EXTINF:2,\n#EXT-X-BYTERANGE:5\na\n",
    );
    let second = listing.segment(8).unwrap();
    assert_eq!((second.media.range.clone(), second.date_ms, second.is_gap), (Some(30..35), Some(12_000), true));
    let section = second.init.as_ref().unwrap();
    assert!(section.range == Some(0..10) && section.encryption.is_none() && second.media.encryption.is_some());
}

#[test]
fn a_plain_key_is_preferred_and_drm_is_named() {
    let plain = "#EXT-X-KEY:METHOD=AES-128, URI=\"k,1\", IV=0X0A, KEYFORMAT=\"identity\"\n";
    let fairplay = "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"skd://k\",KEYFORMAT=\"com.apple.streamingkeydelivery\"\n";
    let other = "#EXT-X-KEY:METHOD=AES-128,URI=\"k\",KEYFORMAT=\"com.example.lock\"\n";
    let usable = || Encryption::Aes128 { key_uri: "k,1".to_owned(), vector: Some(10) };
    let refused = |name: &str| Encryption::Unsupported(name.to_owned());
    for (keys, expected) in [
        (format!("{plain}{fairplay}"), usable()),
        (format!("{other}{plain}"), usable()),
        (format!("{plain}#EXTINF:1,\na.ts\n{fairplay}"), refused("SAMPLE-AES with FairPlay DRM")),
        (other.to_owned(), refused("AES-128 with the DRM com.example.lock")),
    ] {
        let last = listing(&format!("#EXTM3U\n{keys}#EXTINF:1,\nb.ts\n")).segments.pop().unwrap();
        assert_eq!(last.media.encryption.as_deref(), Some(&expected), "{keys}");
    }
}

#[test]
fn variables_come_from_the_playlist_its_master_and_its_url() {
    let master = master("#EXTM3U\n#EXT-X-DEFINE:NAME=\"dir\",VALUE=\"hd\"\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{$dir}/v");
    assert_eq!(master.variants[0].uri, "hd/v");
    let text = "#EXTM3U\n#EXT-X-DEFINE:IMPORT=\"dir\"\n#EXT-X-DEFINE:QUERYPARAM=\"token\"\n\
                #EXT-X-DEFINE:NAME=\"once\",VALUE=\"{$dir}\"\n#EXTINF:1,\n{$dir}/{$once}.ts?t={$token}";
    let Ok(Playlist::Media(listing)) = read(text, &master.variables) else { panic!() };
    assert_eq!(listing.segments[0].media.uri, "hd/{$dir}.ts?t=a+b+c");
    assert!(read(text, &Variables::default()).unwrap_err().contains("imports the variable dir"));
    assert!(read("#EXTM3U\n#EXTINF:1,\n{$dir}.ts", &master.variables).unwrap_err().contains("does not define"));
    let huge = format!("#EXT-X-DEFINE:NAME=a,VALUE={}\n{}", "x".repeat(1 << 20), "{$a}".repeat(100));
    assert!(read(&huge, &master.variables).unwrap_err().contains("too long"));
}

#[test]
fn no_attribute_costs_a_rendition() {
    for extra in ["FORCED=NO", "LANGUAGE=\"\"", "INSTREAM-ID=\"1\"", "X-NEW=\"a,URI=b\"", "BARE", "CHANNELS=2"] {
        let master = master(&format!(
            "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",URI=\"other\"\n\
             #EXT-X-MEDIA:TYPE=AUDIO,{extra},GROUP-ID=\"a\",DEFAULT=YES,URI=\"main\"\n\
             #EXT-X-STREAM-INF:{extra}, AUDIO=a, CODECS=\"avc1.64001F, mp4a.40.2\"\n\nvideo"
        ));
        assert_eq!(master.audio_of(&master.variants[0], None), Some("main"), "{extra}");
        assert_eq!(master.variants[0].codecs, ["avc1.64001f", "mp4a.40.2"]);
    }
}

#[test]
fn a_stations_list_gives_its_links() {
    for text in [
        "http://a.example/1\nhttp://b.example/2\n",
        "#EXTM3U\n#EXTINF:-1,Radio\nhttp://a.example/1\n#EXTINF:0,Spare\nhttp://b.example/2",
        "[Playlist]\nNumberOfEntries=2\nFile1=http://a.example/1\nTitle1=Radio\nfile2 = http://b.example/2\n",
    ] {
        let Ok(Playlist::Links(links)) = read(text, &Variables::default()) else { panic!("{text}") };
        assert_eq!(links, ["http://a.example/1", "http://b.example/2"]);
    }
}
