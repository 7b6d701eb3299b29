(** What a policy, and then a whole edge, can do to a route. *)

From Coq Require Import Bool List NArith Lia.
From Steadyd Require Import Promise Orders.
Import ListNotations.

Arguments N.add : simpl never.
Arguments N.mul : simpl never.
Arguments N.div : simpl never.
Arguments N.pow : simpl never.
Arguments N.sub : simpl never.
Arguments N.min : simpl never.
Arguments N.max : simpl never.
Arguments N.ltb : simpl never.
Arguments N.leb : simpl never.
Arguments largest : simpl never.

(** Takes apart the first step of something that has given a route. *)
Lemma bind {A B} (a : option A) (f : A -> option B) y :
  (do x <- a; f x) = Some y -> exists x, a = Some x /\ f x = Some y.
Proof. destruct a; [eauto|easy]. Qed.

Lemma passes refused r r' : unless refused r = Some r' -> refused = false /\ r' = r.
Proof. destruct refused; [easy|now intros [= ->]]. Qed.

Definition no_better m before after :=
  match m with Pref | Bandwidth | Reliability | Local => after <= before | _ => before <= after end.

Lemma no_better_refl m value : no_better m value value.
Proof. destruct m; simpl; lia. Qed.

Lemma no_better_trans m a b c : no_better m a b -> no_better m b c -> no_better m a c.
Proof. destruct m; simpl; lia. Qed.

Lemma no_better_cost m a b : no_better m a b -> cost m a <= cost m b.
Proof. destruct m; simpl; lia. Qed.

Lemma step_worsens m w before after : m <> Local -> step m w before = Some after ->
  no_better m before after /\ (is_sum m = true -> before < after <= largest m).
Proof.
  intros not_local. unfold step.
  destruct (N.leb_spec (before + N.max w 1) (largest m)), m; try easy;
    intros [= <-]; simpl; (split; [|easy || lia]); try lia.
  all: apply N.div_le_upper_bound; nia.
Qed.

(** The tie-breaks are as they were, and no metric is better, but perhaps a [free] [local]. *)
Record worsened (free : bool) r r' : Prop := {
  each_metric : forall m, (m = Local -> free = false) -> no_better m (weight r m) (weight r' m);
  still_fits : weight r Hops <= longest_path -> weight r' Hops <= longest_path;
  same_origin : origin r' = origin r;
  same_med : med r' = med r;
  same_via : via r' = via r }.

Lemma worsened_refl free r : worsened free r r.
Proof. split; auto using no_better_refl. Qed.

Lemma worsened_trans free a b c : worsened free a b -> worsened free b c -> worsened free a c.
Proof. intros [] []. split; try congruence; eauto using no_better_trans. Qed.

Lemma worsened_set free m n r : m <> Hops ->
  ((m = Local -> free = false) -> no_better m (weight r m) n) -> worsened free r (set m n r).
Proof.
  intros not_hops worse. split; try reflexivity; [|now destruct m].
  intros m' guarded. cbn [weight set change].
  destruct (metric_beq m' m) eqn:is_it; [apply beq_true in is_it as ->; auto|apply no_better_refl].
Qed.

Lemma worsened_add free wanted c r : worsened free r (add_if wanted c r).
Proof. destruct wanted; split; auto using no_better_refl. Qed.

Lemma act_worsens free filler a r r' : allowed free (Do a) = true -> act filler a r = Some r' -> worsened true r r'.
Proof.
  destruct a; try easy; cbn [act]; intros is_allowed.
  - intros [= <-]. apply worsened_set; simpl; easy || lia.
  - intros [= <-]. apply worsened_set; simpl; easy || lia.
  - intros [= <-]. apply worsened_set; [easy|]. now intros guarded; specialize (guarded eq_refl).
  - intros (value & steps & [= <-])%bind. apply step_worsens in steps; [|now destruct m].
    apply worsened_set; [now destruct m|tauto].
  - intros [fits%N.ltb_ge ->]%passes. destruct filler; [|apply worsened_refl].
    split; try easy. intros [] _; simpl; lia.
  - intros [= <-]. apply (worsened_add _ true).
  - intros [= <-]. split; auto using no_better_refl.
  - intros [= <-]. apply worsened_refl.
Qed.

Lemma run_worsens free filler p : allowed free p = true -> forall r,
  match run filler p r with Undecided r' | Decided (Some r') => worsened true r r' | _ => True end.
Proof.
  induction p as [| | |a|p IHp q IHq|condition p IHp q IHq]; intros is_allowed r; cbn [run];
    auto using worsened_refl.
  - destruct (act filler a r) eqn:acts; eauto using act_worsens.
  - apply andb_true_iff in is_allowed as [first second]. specialize (IHp first r).
    destruct (run filler p r) as [between|]; [|assumption]. specialize (IHq second between).
    destruct (run filler q between) as [|[]]; eauto using worsened_trans.
  - apply andb_true_iff in is_allowed as [first second]. destruct (condition r); [now apply IHp|now apply IHq].
Qed.

Lemma apply_worsens may free filler p r r' : allowed may p = true -> apply free filler p r = Some r' -> worsened free r r'.
Proof.
  intros is_allowed (result & runs & [= <-])%bind. pose proof (run_worsens may filler p is_allowed r) as worse.
  destruct (run filler p r); [easy|subst]. destruct free; [assumption|].
  destruct worse as [each]. split; try assumption.
  intros m _. specialize (each m). destruct m; try (now apply each). simpl. lia.
Qed.

Theorem policies_are_increasing : Policies_are_increasing.
Proof. intros may free filler p r r' m ? ? ?. eapply no_better_cost, apply_worsens; eassumption. Qed.

Lemma has_added c r : has c (add_if true c r) = true.
Proof. unfold has. simpl. now rewrite N.eqb_refl. Qed.

Lemma still_has c wanted other r : has c r = true -> has c (add_if wanted other r) = true.
Proof. unfold has. destruct wanted; simpl; [intros ->; apply orb_true_r|auto]. Qed.

Lemma leaving_keeps_weights s r r' : leave_as s r = Some r' -> weight r' = weight r.
Proof.
  unfold leave_as. destruct (path r); simpl; destruct (only_to_customer r), (role_of_other s); now intros [= <-].
Qed.

Lemma exported e r s : allowed false (rules (near e)) = true -> export e r = Some s ->
  (stale r = true -> takes_stale e = true /\ has llgr_stale s = true) /\
  (forall m, no_better m (weight r m) (weight s m)) /\ weight s Hops <= longest_path /\
  match kind_of e with
  | Exterior => weight r Hops < weight s Hops
  | Interior => origin s = origin r /\ med s = med r /\ interior_hops s = interior_hops r + 1
  end.
Proof.
  intros is_allowed (? & [may_go ->]%passes & (x & leaves & [fits%N.ltb_ge ->]%passes)%bind)%bind.
  split.
  - intros is_stale. rewrite is_stale in *. split; [now destruct (takes_stale e)|apply still_has, has_added].
  - unfold interior_hops. set (s := add_if _ _ _).
    assert (weight s = weight x /\ origin s = origin x /\ med s = med x /\ via s = via x) as (-> & -> & -> & ->).
    { subst s. now destruct (drains _), (stale r || _). }
    destruct (kind_of e).
    + apply bind in leaves as (y & same%leaving_keeps_weights & (z & [each]%(apply_worsens false) & [= <-])%bind); [|assumption].
      rewrite same in each. pose proof (each Hops (fun _ => eq_refl)) as longer. simpl in longer.
      repeat split; [|assumption|simpl; lia].
      intros m. specialize (each m (fun _ => eq_refl)). destruct m; simpl in *; lia.
    + apply bind in leaves as (y & [each _ ? ? same]%(apply_worsens false) & [= <-]); [|assumption].
      repeat split; auto; [intros m; now apply each|]. cbn [via with_path change length]. rewrite same. lia.
Qed.

Lemma entering_worsens e r r' : enter_as e r = Some r' -> worsened false r r'.
Proof.
  unfold enter_as. destruct (role_of_other (far e)), (only_to_customer r); try easy;
    (intros [_ ->]%passes || intros [= <-]); split; auto; intros [] _; simpl; lia.
Qed.

(** What the link itself does to one value. *)
Definition crossed o e m before after :=
  effect_of o (kind_of e) m <> Replaces -> no_better m before after /\
  (effect_of o (kind_of e) m = Extends -> is_sum m && compares o m = true -> before < after <= largest m).

Lemma cross_in_sets o e m r r' : cross_in o e m r = Some r' ->
  exists value, r' = set m value r /\ crossed o e m (weight r m) value.
Proof.
  intros (value & found & [= <-])%bind. exists value. split; [reflexivity|]. unfold crossed.
  destruct (effect_of o (kind_of e) m) eqn:effect; [|injection found as <-; split; [apply no_better_refl|easy]|easy].
  assert (m <> Local) by (intros ->; now apply local_is_never_extended in effect).
  intros _. destruct (link_weight e m); [|destruct (is_sum m && compares o m) eqn:counts].
  - apply step_worsens in found as []; [|assumption]. rewrite andb_true_iff. tauto.
  - apply step_worsens in found as []; [|assumption]. rewrite andb_true_iff in counts. tauto.
  - injection found as <-. split; [apply no_better_refl|easy].
Qed.

Lemma link_crossed o e r r' : cross_link o e r = Some r' ->
  origin r' = origin r /\ med r' = med r /\ via r' = via r /\
  forall m, if is_free m then crossed o e m (weight r m) (weight r' m) else weight r' m = weight r m.
Proof.
  unfold cross_link. cbn [fold_left]. intros crosses.
  do 5 apply bind in crosses as (? & crosses & (? & -> & ?)%cross_in_sets).
  apply cross_in_sets in crosses as (? & -> & ?). repeat split. now intros [].
Qed.

Lemma last_resort_worsens free o r : worsened free r (last_resort o r).
Proof.
  unfold last_resort. destruct (compares o Distance), (compares o Delay), (compares o Bandwidth);
    split; auto; intros [] _; simpl; lia.
Qed.

Lemma imported may o e s r' : allowed may (rules (far e)) = true -> import o e s = Some r' ->
  (exists a b, worsened false s a /\ cross_link o e a = Some b /\ worsened (local_is_free o e) b r') /\
  (heeds_stale (far e) = true -> has llgr_stale s = true -> stale r' = true) /\
  (kind_of e = Interior -> interior_hops s <= 255) /\ is_own r' = false.
Proof.
  intros is_allowed (? & [_ ->]%passes & (a & enters & (b & crosses & (c & applies & is_r')%bind)%bind)%bind)%bind.
  apply (apply_worsens may) in applies; [|assumption]. cbv zeta in is_r'.
  set (marked := add_if _ _ (add_if _ _ c)) in is_r'.
  set (d := if _ || _ then last_resort o marked else marked) in is_r'.
  assert (worse : worsened (local_is_free o e) b d).
  { apply (worsened_trans _ _ c); [assumption|]. apply (worsened_trans _ _ marked).
    - eapply worsened_trans; apply worsened_add.
    - subst d. destruct (_ || _); auto using last_resort_worsens, worsened_refl. }
  clearbody d. injection is_r' as <-. repeat split.
  - exists a, b. split; [|split; [assumption|now destruct worse]].
    destruct (kind_of e); [now apply (entering_worsens e)|]. apply passes in enters as [_ ->]. apply worsened_refl.
  - intros heeds came. subst marked. cbn [stale]. rewrite heeds, came. apply still_has, has_added.
  - intros inside. rewrite inside in enters. now apply passes in enters as [fits%N.ltb_ge _].
Qed.

(** All that later proofs need to know of an edge. *)
Record passed o e r r' : Prop := {
  is_learned : is_own r' = false;
  stays_stale : stale r = true -> stale r' = true;
  path_fits : weight r Hops <= weight r' Hops <= longest_path;
  goes_further : match kind_of e with
                 | Exterior => weight r Hops < weight r' Hops
                 | Interior => origin r' = origin r /\ med r' = med r /\ interior_hops r < interior_hops r' <= 255
                 end;
  as_inferred : forall m, In m (metrics o) -> m <> Hops -> (m = Local -> local_is_free o e = false) ->
    follows (effect_of o (kind_of e) m) m r r' }.

Theorem edge_passed o e r r' : loads o e = true -> cross o e r = Some r' -> passed o e r r'.
Proof.
  unfold loads. rewrite !andb_true_iff. intros ((((near_ok & far_ok) & _) & _) & heeds) (s & exports & imports)%bind.
  apply exported in exports as (marked & first & fits & further); [|assumption].
  apply (imported _ _ _ _ _ far_ok) in imports as ((a & b & [second fits_a] & crosses & [last fits_b]) & stays & near & learned).
  apply link_crossed in crosses as (? & ? & ? & third).
  assert (weight s Hops <= weight r' Hops <= longest_path).
  { specialize (second Hops). specialize (third Hops). specialize (last Hops). simpl in *.
    rewrite third in *. split; [|auto]. transitivity (weight a Hops); [now apply second|now apply last]. }
  split.
  - assumption.
  - intros [takes is_marked]%marked. rewrite takes in heeds. auto.
  - specialize (first Hops). simpl in first. lia.
  - destruct (kind_of e); [lia|]. specialize (near eq_refl). destruct further as (? & ? & ?).
    replace (interior_hops r') with (interior_hops s) by (unfold interior_hops; congruence).
    repeat split; congruence || lia.
  - intros m compared%compares_in not_hops guarded.
    specialize (first m). specialize (second m (fun _ => eq_refl)). specialize (third m). specialize (last m guarded).
    unfold follows, crossed in *. rewrite compared in third.
    destruct (effect_of o (kind_of e) m); [| |exact I].
    + destruct (is_free m) eqn:is_carried; [|destruct m; try easy; simpl in *; split; easy || lia].
      destruct third as [? grows]; [easy|]. specialize (grows eq_refl).
      destruct m; try easy; simpl in *; try specialize (grows eq_refl); split; easy || lia.
    + destruct (is_free m) eqn:is_carried; [destruct third as [? _]; [easy|]|]; destruct m; try easy; simpl in *; lia.
Qed.
